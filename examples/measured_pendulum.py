"""Read a real pendulum's energy and friction off its angles, and forecast its swing.

    python examples/measured_pendulum.py pendulum_angle.csv

The file holds one run: the time, and an angle for each arm. Ours is a free swing,
thinned to 100 Hz, from the folder `ParameterEstimation` of the repository
`dynamicslab/MultiArm-Pendulum` (MIT licence): Kaheman, Fasel, Bramburger, Strom, Kutz
and Brunton, arXiv:2205.06231.
"""

import sys

import jax
import numpy as np

import conserve


def main(path: str, horizon: float = 5.0) -> float:
    """Fit the first 70 %, and return the RMS error of the next `horizon` seconds."""
    recording = conserve.read_trajectories(path)
    (ts,), (angles,) = recording.ts, recording.ys
    cut = int(0.7 * len(ts))
    past = conserve.Trajectories(ts[:cut], [angles[:cut]], names=recording.names)
    past, key = past.with_velocities(), jax.random.key(0)

    print(conserve.discover(past, key=key))
    model = conserve.fit(past, key=key)
    print(model)

    ahead = slice(cut, np.searchsorted(ts, ts[cut] + horizon))
    forecast = np.asarray(model.forecast(past, ts[ahead]))[0, :, : angles.shape[1]]
    error = np.sqrt(np.mean(((forecast - angles[ahead]) / angles.std(axis=0)) ** 2))
    print(f"The forecast errs by {error:.3f} standard deviations.")
    return float(error)


if __name__ == "__main__":
    main(sys.argv[1])
