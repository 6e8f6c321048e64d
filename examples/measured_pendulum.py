"""Fit a conserving model to a real pendulum, from its states alone.

    python examples/measured_pendulum.py pendulum.csv [key ...]

The file has the columns `run, t, theta, omega`. Ours is one free swing, thinned to
50 Hz and cut into runs of 75 samples, from the folder `ParameterEstimation` of the
repository `dynamicslab/MultiArm-Pendulum` (MIT licence): Kaheman, Fasel, Bramburger,
Strom, Kutz and Brunton, arXiv:2205.06231.
"""

import argparse

import jax
import numpy as np
import scipy.stats

import conserve

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument("keys", nargs="*", type=int, default=[0])
options = parser.parse_args()

data = conserve.read_trajectories(options.path)
held_out = np.arange(len(data)) % 6 == 0
train, test = data[~held_out], data[held_out]
observed = np.concatenate(test.ys)
theta, omega = observed.T
energy = omega**2 / 2 + 64.0 * (1 + np.cos(theta))

for key in options.keys:
    model = conserve.fit(train, key=jax.random.key(key), n_invariants=1)
    ranks = scipy.stats.rankdata([model.invariants(observed)[:, 0], energy], axis=1)
    runs = zip(test.ts, test.ys, strict=True)
    predicted = np.concatenate([model.predict(ts, ys[0]) for ts, ys in runs])
    error = (predicted - observed) / np.concatenate(data.ys).std(axis=0)
    print(
        f"key {key}: rank correlation with the energy {np.corrcoef(ranks)[0, 1]:.4f}, "
        f"RMS error {np.sqrt(np.mean(error**2)):.3f} standard deviations"
    )
