"""Find what a dynamical system conserves, and fit models that keep it."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._data import Trajectories as Trajectories
    from ._discover import Discovery as Discovery
    from ._discover import Evidence as Evidence
    from ._discover import discover as discover
    from ._field import ProjectedField as ProjectedField
    from ._fit import Model as Model
    from ._fit import fit as fit
    from ._losses import square_ratio_loss as square_ratio_loss
    from ._networks import Autoencoder as Autoencoder
    from ._networks import InvariantNet as InvariantNet
    from ._plots import plot_invariants as plot_invariants
    from ._plots import plot_predictions as plot_predictions
    from ._read import read_trajectories as read_trajectories
    from ._save import load as load
    from ._save import save as save
    from ._solve import solve as solve
    from ._solver import ProjectedSolver as ProjectedSolver
    from ._train import train as train
    from ._train import train_autoencoder as train_autoencoder
    from ._train import train_field as train_field
    from ._train import train_invariant as train_invariant
    from ._train import train_through_solver as train_through_solver

# Names are imported on first use, so that `conserve --help` does not wait for JAX and
# a script that only solves does not load pandas or matplotlib.
_MODULES = {
    "Autoencoder": "_networks",
    "Discovery": "_discover",
    "Evidence": "_discover",
    "InvariantNet": "_networks",
    "Model": "_fit",
    "ProjectedField": "_field",
    "ProjectedSolver": "_solver",
    "Trajectories": "_data",
    "discover": "_discover",
    "fit": "_fit",
    "load": "_save",
    "plot_invariants": "_plots",
    "plot_predictions": "_plots",
    "read_trajectories": "_read",
    "save": "_save",
    "solve": "_solve",
    "square_ratio_loss": "_losses",
    "train": "_train",
    "train_autoencoder": "_train",
    "train_field": "_train",
    "train_invariant": "_train",
    "train_through_solver": "_train",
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
