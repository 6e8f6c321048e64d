"""Third-party data, read from the folder that CONSERVE_DATA_DIR names.

The manual says where each file comes from.
"""

import dataclasses
import json
import os
import pathlib

import numpy as np
import sympy
from jaxtyping import Float
from scipy.integrate import solve_ivp

import conserve

from ._system import States, add_noise

NETWORKS = (
    "kholodenko2000_mapk",
    "vilar2002_clock",
    "brands2002_maillard",
    "hoefnagel2002_pyruvate",
    "markevich2004_mapk",
    "huang1996_mapk",
    "kholodenko1999_egfr",
    "yamada2003_jakstat",
)


def data_path(name: str) -> pathlib.Path:
    """Where the file `name` is."""
    folder = os.environ.get("CONSERVE_DATA_DIR")
    if folder is None or not pathlib.Path(folder, name).exists():
        raise FileNotFoundError(f"Set CONSERVE_DATA_DIR to the folder that has {name}.")
    return pathlib.Path(folder, name)


@dataclasses.dataclass(frozen=True)
class Network:
    """Noise-free runs of a reaction network, and a basis of its linear `laws`."""

    ts: Float[np.ndarray, " times"]
    ys: Float[np.ndarray, "runs times state"]
    names: tuple[str, ...]
    laws: Float[np.ndarray, "laws state"]

    def observe(self, seed: int, *, noise: float = 0.01) -> conserve.Trajectories:
        """The runs, with noise of that share of each column's deviation."""
        ys = add_noise(np.random.default_rng([seed, 0]), self.ys, noise, relative=True)
        return conserve.Trajectories(self.ts, ys, names=self.names)

    def invariant_values(self, ys: States) -> Float[np.ndarray, "*batch laws"]:
        """The true invariants, stacked on the last axis."""
        return ys @ self.laws.T


def network(name: str) -> Network:
    """One of `NETWORKS`."""
    with np.load(data_path(f"networks/{name}.npz")) as file:
        names = tuple(map(str, file["names"]))
        return Network(file["ts"], file["ys"], names, file["laws"])


def odebench_ids() -> list[int]:
    """The numbers of the ODEBench systems at hand."""
    return list(_odebench())


def odebench(
    number: int,
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, "2 times state"]]:
    """The noise-free runs of an ODEBench system, from its two starts."""
    system, ts = _odebench()[number], np.linspace(0, 10, 512)
    symbols = sympy.symbols(f"x_:{len(system['rhs'])}")
    field = sympy.lambdify([sympy.Dummy(), symbols], sympy.sympify(system["rhs"]))
    runs = [
        solve_ivp(field, (0, 10), y0, "DOP853", ts, rtol=1e-11, atol=1e-12).y.T
        for y0 in system["inits"]
    ]
    return ts, np.stack(runs)


def _odebench() -> dict[int, dict[str, list]]:
    systems = json.loads(data_path("odebench.json").read_text())
    return {system["id"]: system for system in systems}
