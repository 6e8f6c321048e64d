"""From a document to a `Model`, checking every shape and index on the way.

Arrays stay on the host as they were stored, so float64 survives a process without x64.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._fit import Model
from ..._fit._dynamics import Given, Latent, LatentField, Path, StandardField, Units
from ..._fit._model import Law, Report
from ..._neural._networks import MLP, Autoencoder, InvariantNet
from ..._terms._expression import Tree
from ..._terms._terms import Atoms, Expansion, Terms
from . import _external
from ._node import Node
from ._words import ACTIVATIONS, ATOMS, OPERATIONS

# The most factors in a term, and levels in an expression.
MAX_DEPTH = 64

# A function, and the number of its outputs.
Function = tuple[Any, int]


def decode(root: Node, given: Callable | None) -> Model:
    """The model, with the function `given` where the document leaves one out."""
    names = tuple(name.text() for name in root["names"].items())
    root["names"].require(0 < len(names) == len(set(names)), "distinct names")
    size, units = len(names), root["units"]
    extent = root["range"].array(2, size)
    root["range"].require(np.all(extent[0] <= extent[1]), "a minimum and a maximum")
    external = _checked(root["external"], size, given)
    invariants, count = _function(root["invariants"], size, external)
    root["n_invariants"].integer(count, count)
    if given is not None and external is None:
        _external.check(given, *_external.probe(invariants, extent))
    damping = root["damping"].number()
    root["damping"].require(damping >= 0, "zero or more")
    latent = _latent(root["latent"], size)
    field = _field(root["field"], size, len(latent.encoder), external)
    return Model(
        invariants=invariants,
        _dynamics=StandardField(latent, field, root["decay"].array(size)),
        _units=Units(
            units["mean"].array(size),
            units["scale"].positive(size),
            units["time"].positive(),
        ),
        _range=extent,
        n_invariants=count,
        names=names,
        _damping=damping,
        _report=_report(root["report"], size),
    )


def _checked(node: Node, size: int, given: Callable | None) -> Function | None:
    if node.value is None:
        return None
    states = node["states"].array(None, size)
    node["states"].require(1 <= len(states) <= 64, "1 to 64 states")
    values = node["values"].array(len(states), None, finite=False)
    if given is None:
        raise ValueError(
            f"the model was fitted with your own function {node['name'].text()!r}, "
            "which a file cannot hold. Pass it again, in Python: "
            "`conserve.load(path, invariants=...)`."
        )
    _external.check(given, states, values)
    return given, values.shape[1]


def _latent(node: Node, size: int) -> Latent:
    encoder = node["encoder"].array(None, size)
    latent, bend = len(encoder), None
    node["encoder"].require(1 <= latent <= size, f"of 1 to {size} rows")
    if node["bend"].value is not None:
        halves = (
            _network(node["bend"]["encoder"], size, latent)[0],
            _network(node["bend"]["decoder"], latent, size)[0],
        )
        blank = _blank(Autoencoder, size, latent)
        bend = eqx.tree_at(lambda m: (m.encoder, m.decoder), blank, halves)
    return Latent(encoder, node["decoder"].array(size, latent), bend)


def _field(
    node: Node, size: int, latent: int, external: Function | None
) -> LatentField:
    terms = _terms(node["terms"], latent)
    potentials, count = _potentials(node["potentials"], size, external)
    path = Path(
        terms,
        potentials,
        node["embedding"].array(size, latent),
        node["coefficients"].array(latent, 1 + len(terms) + count * latent),
    )
    if node["network"].value is None:
        node["gain"].require(node["gain"].value is None, "null")
        return LatentField(path)
    network, _ = _network(node["network"], latent, latent)
    return LatentField(path, network, node["gain"].array(latent))


def _potentials(node: Node, size: int, external: Function | None) -> Function:
    if node.value is None:
        return None, 0
    if node["kind"].choice(["expansion", "rescaled"]) == "expansion":
        return _function(node, size, external)
    function, count = _function(node["function"], size, external)
    return Given(
        function, node["mean"].array(size), node["scale"].positive(size)
    ), count


def _function(node: Node, size: int, external: Function | None) -> Function:
    kind = node["kind"].choice(["expansion", "network", "external"])
    if kind == "expansion":
        terms = _terms(node["terms"], size)
        coefficients = node["coefficients"].array(None, len(terms))
        node["coefficients"].require(len(coefficients) <= 10_000, "up to 10,000 rows")
        origin, scale = node["origin"].array(size), node["scale"].positive(size)
        return Expansion(terms, coefficients, origin, scale), len(coefficients)
    if kind == "network":
        mlp, count = _network(node, size, None)
        blank = _blank(InvariantNet, size, count)
        return eqx.tree_at(lambda m: m.mlp, blank, mlp), count
    node["kind"].require(external is not None, "a stored function")
    assert external is not None
    return external


def _terms(node: Node, size: int) -> Terms:
    atoms = tuple(_atoms(group, size) for group in node["atoms"].items())
    factors, last = node["factors"].array(None, None, kind="i"), sum(map(len, atoms))
    node["factors"].require(
        1 <= factors.shape[1] <= MAX_DEPTH
        and np.all((factors >= 0) & (factors <= last)),
        f"rows of 1 to {MAX_DEPTH} indices from 0 to {last}",
    )
    return Terms(atoms, factors)


def _atoms(node: Node, size: int) -> Atoms:
    kind = node["kind"].choice([*ATOMS, "expression"])
    weight = node["weight"].array(None, size)
    bias = node["bias"].array(len(weight))
    if kind != "expression":
        return Atoms(ATOMS[kind], weight, bias)
    tree: Any = _expression(node["expression"], len(weight), MAX_DEPTH)
    node["expression"].require(isinstance(tree, tuple), "a function of the inputs")
    return Atoms(tree, weight, bias)


def _expression(node: Node, size: int, depth: int) -> Tree:
    if not isinstance(node.value, list):
        return node.number()
    node.require(len(node.value) > 1, "an operation and its operands")
    node.require(depth > 0, f"within {MAX_DEPTH} levels")
    head, *operands = node.items()
    name = head.choice([*OPERATIONS, "input"])
    if name not in ("add", "mul"):
        count = 2 if name in ("pow", "atan2") else 1
        node.require(len(operands) == count, f"an operation on {count} operands")
    if name == "input":
        return ("column", operands[0].integer(0, size - 1))
    trees = [_expression(operand, size, depth - 1) for operand in operands]
    # Python would work out a tower of constant powers exactly, however long it took.
    node.require(any(isinstance(t, tuple) for t in trees), "a function of the inputs")
    return (OPERATIONS[name], *trees)


def _network(node: Node, inputs: int, outputs: int | None) -> Function:
    activation = ACTIVATIONS[node["activation"].choice(ACTIVATIONS)]
    layers, sizes, arrays = node["layers"].items(), [inputs], []
    node["layers"].require(layers, "one layer or more")
    for layer in layers:
        weight = layer["weight"].array(
            outputs if layer is layers[-1] else None, sizes[-1]
        )
        layer["weight"].require(len(weight), "of one row or more")
        arrays += [weight, layer["bias"].array(len(weight))]
        sizes.append(len(weight))
    where = lambda m: [x for layer in m.layers for x in (layer.weight, layer.bias)]
    return eqx.tree_at(where, _blank(MLP, sizes, activation), arrays), sizes[-1]


def _blank(module: type, *arguments: Any) -> Any:
    """A module with shapes in place of its weights."""
    return eqx.filter_eval_shape(lambda: module(*arguments, key=jax.random.key(0)))


def _report(node: Node, size: int) -> Report:
    laws = tuple(
        Law(
            formula=law["formula"].text(),
            verdict=law["verdict"].text(),
            enforced=law["enforced"].flag(),
            reason=law["reason"].text(),
        )
        for law in node["laws"].items()
    )
    error = None
    if node["error"].value is not None:
        error = tuple(node["error"].array(size, finite=False).tolist())
    notes = tuple(note.text() for note in node["notes"].items())
    return Report(laws=laws, error=error, held_out=node["held_out"].text(), notes=notes)
