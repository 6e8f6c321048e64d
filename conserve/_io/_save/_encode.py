"""From a `Model` to a document of the newest format."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from ..._fit import Model
from ..._fit._dynamics import Given, Latent, LatentField, Path, StandardField
from ..._neural._networks import MLP, Autoencoder, InvariantNet
from ..._terms._expression import Tree
from ..._terms._terms import Atoms, Expansion, Terms
from . import _external
from ._words import ACTIVATIONS, ATOMS, OPERATIONS, word

Document = dict[str, Any]
Part = TypeVar("Part")


def encode(model: Model) -> tuple[Document, Callable | None]:
    """The document, and the user's function that it leaves out, if there is one."""
    dynamics = _exactly(StandardField, model._dynamics)
    latent = _exactly(Latent, dynamics.latent)
    field = _exactly(LatentField, dynamics.field)
    path, report = _exactly(Path, field.path), model._report
    left_out: list[Callable] = []
    document = {
        "names": list(model.names),
        "units": _arrays(model._units, "mean", "scale", "time"),
        "range": np.asarray(model._range),
        "n_invariants": int(model.n_invariants),
        "invariants": _function(model.invariants, left_out),
        "damping": float(model._damping),
        "latent": {**_arrays(latent, "encoder", "decoder"), "bend": _bend(latent.bend)},
        "field": {
            "terms": _terms(path.terms),
            "potentials": _potentials(path.potentials, left_out),
            **_arrays(path, "embedding", "coefficients"),
            "network": None if field.network is None else _network(field.network),
            "gain": None if field.network is None else np.asarray(field.gain),
        },
        "decay": np.asarray(dynamics.decay),
        "report": {
            "laws": [
                {
                    "formula": law.formula,
                    "verdict": law.verdict,
                    "enforced": law.enforced,
                    "reason": law.reason,
                }
                for law in report.laws
            ],
            "error": None if report.error is None else np.array(report.error, float),
            "held_out": report.held_out,
            "notes": list(report.notes),
        },
        "external": None,
    }
    if not left_out:
        return document, None
    function = left_out[0]
    if function is not left_out[-1] and not eqx.tree_equal(*left_out):
        raise TypeError(
            f"The model holds two functions of your own, `{_external.name(function)}` "
            f"and `{_external.name(left_out[-1])}`, and `load` asks for one only. Save "
            "it as `fit` returned it."
        )
    states, values = _external.probe(function, np.asarray(model._range))
    document["external"] = {
        "name": str(_external.name(function)),
        "states": states,
        "values": values,
    }
    return document, function


def _exactly(kind: type[Part], part: Any) -> Part:
    """A subclass may compute something else, so it does not pass."""
    if type(part) is not kind:
        raise _refusal(part)
    return part


def _refusal(part: Any) -> TypeError:
    return TypeError(
        f"The model holds `{_external.name(part)}`, which a model file cannot store. "
        "Save the model as `fit` returned it, or use `equinox.tree_serialise_leaves`."
    )


def _word(words: dict, meaning: Any) -> str:
    if (found := word(words, meaning)) is None:
        raise _refusal(meaning)
    return found


def _arrays(part: Any, *names: str) -> Document:
    return {name: np.asarray(getattr(part, name)) for name in names}


def _function(function: Any, left_out: list[Callable]) -> Document:
    if type(function) is Expansion:
        return {
            "kind": "expansion",
            "terms": _terms(function.terms),
            **_arrays(function, "coefficients", "origin", "scale"),
        }
    if type(function) is InvariantNet:
        try:
            return {"kind": "network", **_network(function.mlp)}
        except TypeError:
            pass
    left_out.append(function)
    return {"kind": "external"}


def _potentials(potentials: Any, left_out: list[Callable]) -> Document | None:
    if potentials is None:
        return None
    if type(potentials) is not Given:
        return _function(_exactly(Expansion, potentials), left_out)
    return {
        "kind": "rescaled",
        "function": _function(potentials.function, left_out),
        **_arrays(potentials, "mean", "scale"),
    }


def _terms(terms: Terms) -> Document:
    atoms = [_atoms(group) for group in terms.atoms]
    return {"atoms": atoms, "factors": np.asarray(terms.factors)}


def _atoms(group: Atoms) -> Document:
    arrays = _arrays(group, "weight", "bias")
    if isinstance(group.kind, tuple):
        return {"kind": "expression", "expression": _expression(group.kind), **arrays}
    return {"kind": _word(ATOMS, group.kind), **arrays}


def _expression(tree: Tree) -> Any:
    if not isinstance(tree, tuple):
        return float(tree)
    if tree[0] == "column":
        return ["input", int(tree[1])]
    return [_word(OPERATIONS, tree[0]), *map(_expression, tree[1:])]


def _bend(bend: Any) -> Document | None:
    if bend is None:
        return None
    bend = _exactly(Autoencoder, bend)
    return {"encoder": _network(bend.encoder), "decoder": _network(bend.decoder)}


def _network(network: Any) -> Document:
    layers = []
    for layer in _exactly(MLP, network).layers:
        layers.append(_arrays(_exactly(eqx.nn.Linear, layer), "weight", "bias"))
        if any(x.dtype not in ("f4", "f8") for x in layers[-1].values()):
            raise _refusal(layer)
    return {"activation": _word(ACTIVATIONS, network.activation), "layers": layers}
