"""How the files that need a `fit` were made, with a release on the path.

`python tests/conserve/models/write_fitted.py FOLDER` writes a mechanical model, and
the checkpoint of a fit that trains a network. No folder is ever written again.
"""

import pathlib
import sys

import jax
import numpy as np
import scipy.integrate

import conserve

TS, Y0 = np.linspace(0, 0.6, 4), np.array([0.4, -0.3, 0.1, 0.2])
NETWORK = {"n_invariants": 0, "effort": 0.02}


def runs(field, ts, starts):
    solve = lambda y0: scipy.integrate.odeint(field, y0, ts, rtol=1e-11, atol=1e-11)
    return np.array([solve(y0) for y0 in starts])


def double_pendulum():
    def field(y, t):
        (a, b), w = y[:2], y[2:]
        mass = [[2, np.cos(a - b)], [np.cos(a - b), 1]]
        turning = np.sin(a - b) * np.array([-(w[1] ** 2), w[0] ** 2])
        force = turning - [2 * np.sin(a), np.sin(b)] - 0.02 * w
        return np.append(w, np.linalg.solve(mass, force))

    ts = np.linspace(0, 40, 1200)
    angles = runs(field, ts, [[1.2, -0.8, 0, 0]])[..., :2]
    angles += 1e-3 * np.random.default_rng(0).normal(size=angles.shape)
    return conserve.Trajectories(ts, angles, names=["a", "b"]).with_velocities()


def kinked():
    """No formula fits this field, so a network is trained."""
    field = lambda y, t: y[::-1] * [1, -1] - 0.5 * np.abs(y[::-1]) * y
    ts, starts = np.linspace(0, 2, 17), np.random.default_rng(0).uniform(-1, 1, (8, 2))
    return ts, runs(field, ts, starts)


if __name__ == "__main__":
    folder, key = pathlib.Path(sys.argv[1]), jax.random.key(0)
    folder.mkdir()
    ts, ys = kinked()
    network = conserve.fit(
        conserve.Trajectories(ts, ys), key=key, checkpoint=folder / "fit", **NETWORK
    )
    expected = {"ts": ts, "ys": ys, "network field": network.field(0.0, Y0[:2])}
    with jax.enable_x64(True):
        model = conserve.fit(double_pendulum(), key=key)
        conserve.save(folder / "mechanical.conserve", model)
        expected["mechanical field"] = model.field(0.0, Y0)
        expected["mechanical prediction"] = model.predict(TS, Y0)
    np.savez(folder / "expected.npz", **expected)
    print(type(model._dynamics.field).__name__, model, network, sep="\n")
