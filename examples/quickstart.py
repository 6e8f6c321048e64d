"""Simulate a noisy pendulum into runs.csv, then find its law and fit a model."""

import jax
import numpy as np
from scipy.integrate import odeint

import conserve

rng = np.random.default_rng(0)
ts = np.linspace(0, 10, 100)
with open("runs.csv", "w") as file:
    file.write("run,t,theta,omega\n")
    for run in range(30):
        ys = odeint(
            lambda y, t: [y[1], -9.81 * np.sin(y[0])], rng.uniform(-2, 2, 2), ts
        )
        ys = np.asarray(ys) + 0.01 * rng.normal(size=(len(ts), 2))
        np.savetxt(file, np.c_[np.full_like(ts, run), ts, ys], "%.6g", ",")

data = conserve.read_trajectories("runs.csv")
print(conserve.discover(data, key=jax.random.key(0)))

model = conserve.fit(data, key=jax.random.key(0))
print(model)
prediction = model.predict(np.linspace(0, 1000, 5), [1.0, 0.0])
print("The energy, far beyond the data:", model.invariants(prediction)[:, 0])
