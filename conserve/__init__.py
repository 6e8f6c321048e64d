"""Find what a dynamical system conserves, and fit models that keep it."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._calibrate import Calibration as Calibration
    from ._calibrate import calibrate as calibrate
    from ._data._structure import Grid as Grid
    from ._data._structure import Particles as Particles
    from ._data._trajectories import Trajectories as Trajectories
    from ._discover import Balance as Balance
    from ._discover import Discovery as Discovery
    from ._discover import Evidence as Evidence
    from ._discover import discover as discover
    from ._fit import Model as Model
    from ._fit import fit as fit
    from ._io._plots import plot_invariants as plot_invariants
    from ._io._plots import plot_predictions as plot_predictions
    from ._io._read import read_trajectories as read_trajectories
    from ._io._save import load as load
    from ._io._save import save as save
    from ._neural import train as train
    from ._neural import train_autoencoder as train_autoencoder
    from ._neural import train_field as train_field
    from ._neural import train_invariant as train_invariant
    from ._neural import train_map as train_map
    from ._neural import train_through_solver as train_through_solver
    from ._neural._field_net import FieldNet as FieldNet
    from ._neural._losses import square_ratio_loss as square_ratio_loss
    from ._neural._networks import Autoencoder as Autoencoder
    from ._neural._networks import InvariantNet as InvariantNet
    from ._neural._projected import ProjectedAutoencoder as ProjectedAutoencoder
    from ._projection._field import ProjectedField as ProjectedField
    from ._projection._map import ProjectedMap as ProjectedMap
    from ._projection._map import project as project
    from ._projection._solve import solve as solve
    from ._projection._solver import ProjectedSolver as ProjectedSolver

# Names are imported on first use, so that `conserve --help` does not wait for JAX and
# a script that only solves does not load pandas or matplotlib.
_MODULES = {
    "Autoencoder": "_neural._networks",
    "Balance": "_discover",
    "Calibration": "_calibrate",
    "Discovery": "_discover",
    "Evidence": "_discover",
    "FieldNet": "_neural._field_net",
    "Grid": "_data._structure",
    "InvariantNet": "_neural._networks",
    "Model": "_fit",
    "Particles": "_data._structure",
    "ProjectedAutoencoder": "_neural._projected",
    "ProjectedField": "_projection._field",
    "ProjectedMap": "_projection._map",
    "ProjectedSolver": "_projection._solver",
    "Trajectories": "_data._trajectories",
    "calibrate": "_calibrate",
    "discover": "_discover",
    "fit": "_fit",
    "load": "_io._save",
    "plot_invariants": "_io._plots",
    "plot_predictions": "_io._plots",
    "project": "_projection._map",
    "read_trajectories": "_io._read",
    "save": "_io._save",
    "solve": "_projection._solve",
    "square_ratio_loss": "_neural._losses",
    "train": "_neural",
    "train_autoencoder": "_neural",
    "train_field": "_neural",
    "train_invariant": "_neural",
    "train_map": "_neural",
    "train_through_solver": "_neural",
}

if not TYPE_CHECKING:
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'conserve' has no attribute {name!r}")
        value = getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return list(__all__)
