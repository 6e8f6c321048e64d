"""One swing of a pendulum: its energy, the loss of that, and a forecast.

It writes the simulated recording to angle.csv, and a picture to one_recording.png.
"""

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import odeint

import conserve


def main() -> float:
    """The largest error of the forecast, in radians."""
    ts = np.arange(900) / 50
    swing = lambda y, t: [y[1], -9.81 * np.sin(y[0]) - 0.15 * y[1]]
    true = odeint(swing, [2.5, 0], ts, rtol=1e-10)[:, 0]
    angle = true + 0.01 * np.random.default_rng(0).normal(size=len(ts))
    past, future = slice(600), slice(600, None)
    table = np.c_[ts, angle][past]
    np.savetxt("angle.csv", table, "%.4f", ",", header="t,theta", comments="")

    data, key = conserve.read_trajectories("angle.csv"), jax.random.key(0)
    (energy,) = conserve.discover(data.with_velocities(), key=key).balances
    model = conserve.fit(data.with_velocities(), key=key)
    (ys,) = np.asarray(model.forecast(data, ts))

    figure = Figure((9, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    left.plot(ts[past], angle[past], ".", color="0.2", ms=2, label="recorded")
    left.plot(ts[future], angle[future], ".", color="0.7", ms=5, label="held back")
    left.plot(ts[future], ys[future, 0], "C3", linewidth=1.2, label="forecast")
    left.set(xlabel="time (s)", ylabel="angle (rad)")
    left.legend(ncols=3, frameon=False, markerscale=2)
    for part, colour in ((past, "0.2"), (future, "C3")):
        right.plot(ts[part], energy.function(ys[part]), color=colour)
    right.set(xlabel="time (s)", ylabel="the energy that was found")
    figure.savefig("one_recording.png", dpi=110)
    return float(np.abs(ys[future, 0] - true[future]).max())


if __name__ == "__main__":
    print(f"The forecast is within {main():.1g} rad of the truth.")
