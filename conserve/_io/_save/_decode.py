"""From a document to a `Model`, checking every shape and index on the way."""

from collections.abc import Callable

import numpy as np

from ..._document import Node
from ..._fields._codec import Function, read_autoencoder, read_function
from ..._fields._kind import read_field
from ..._fit import Model
from ..._fit._dynamics import Dynamics, Latent, Units
from ..._fit._model import Uncertainty, sealed
from ..._fit._report import Report, Row
from ..._terms import Expansion
from . import _external


def decode(root: Node, given: Callable | None) -> Model:
    """The model, with the function `given` where the document leaves one out."""
    columns, inputs, laws, latent = (
        root[k] for k in ("columns", "inputs", "laws", "latent")
    )
    names, origin, scale, extent = _quantities(columns)
    input_names, input_origin, input_scale, input_extent = _quantities(inputs)
    size, every = len(names), (*names, *input_names)
    columns["names"].require(size and len(set(every)) == len(every), "distinct names")
    external = _checked(root["external"], size, given)
    invariants, count = read_function(laws["function"], size, external)
    laws["count"].integer(count, count)
    if given is not None and external is None:
        _external.check(given, *_external.probe(invariants, extent))
    damping = laws["damping"].number()
    laws["damping"].require(damping >= 0, "zero or more")
    maps = _latent(latent, size)
    field = read_field(
        root["field"], len(maps.columns(size)), len(input_names), external
    )
    model = Model(
        invariants=invariants,
        _dynamics=Dynamics(maps, field, latent["decay"].array(size)),
        _units=Units(origin, scale, root["time"].positive(), input_origin, input_scale),
        _range=np.hstack([extent, input_extent]),
        _uncertainty=_uncertainty(
            root["uncertainty"], len(field.parameters), invariants
        ),
        n_invariants=count,
        names=names,
        input_names=input_names,
        _hold_inputs=inputs["held"].flag(),
        _velocities=tuple(_pair(pair, size) for pair in columns["velocities"].items()),
        _damping=damping,
        _as_fitted=_report(root["report"], size, count),
        _hidden=_hidden(columns, len(every)),
    )
    return sealed(model)


def _quantities(
    node: Node,
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
    """The names, origins, scales and ranges of the columns, or of the inputs."""
    names = tuple(name.text() for name in node["names"].items())
    extent = node["range"].array(2, len(names))
    node["range"].require(np.all(extent[0] <= extent[1]), "a minimum and a maximum")
    return (
        names,
        node["origin"].array(len(names)),
        node["scale"].positive(len(names)),
        extent,
    )


def _hidden(columns: Node, arguments: int) -> np.ndarray | None:
    if "hidden" not in columns.value:
        return None
    node, size = columns["hidden"], len(columns["names"].items())
    count, known = (matrix := node.array(None, None)).shape
    node.require(0 < count < size, "of fewer rows than the columns")
    node.require(known == 1 + arguments - count, f"of {1 + arguments - count} columns")
    return matrix


def _pair(node: Node, size: int) -> tuple[int, int]:
    indices = [item.integer(0, size - 1) for item in node.items()]
    node.require(len(set(indices)) == len(indices) == 2, "a position and its velocity")
    return indices[0], indices[1]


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
    if node["encoder"].value is None:
        for key in ("decoder", "autoencoder"):
            node[key].require(node[key].value is None, "null, as the encoder is")
        return Latent(None, None)
    encoder, autoencoder = node["encoder"].array(None, size), None
    node["encoder"].require(1 <= len(encoder) <= size, f"of 1 to {size} rows")
    if node["autoencoder"].value is not None:
        autoencoder = read_autoencoder(node["autoencoder"], size, len(encoder))
    return Latent(encoder, node["decoder"].array(size, len(encoder)), autoencoder)


def _uncertainty(
    node: Node, parameters: int, invariants: Callable
) -> Uncertainty | None:
    if node.value is None:
        return None
    field = node["field"].array(parameters, None)
    if not isinstance(invariants, Expansion):
        node["laws"].require(node["laws"].value is None, "null")
        return Uncertainty(field, None)
    return Uncertainty(
        field, node["laws"].array(*invariants.coefficients.shape, field.shape[1])
    )


def _report(node: Node, size: int, count: int) -> Report:
    laws = tuple(
        Row(
            formula=law["formula"].text(),
            verdict=law["verdict"].text(),
            enforced=law["enforced"].flag(),
            reason=law["reason"].text(),
        )
        for law in node["laws"].items()
    )
    node["laws"].require(
        sum(law.enforced for law in laws) == count, f"{count} enforced"
    )
    error = None
    if node["error"].value is not None:
        errors = node["error"].array(size, finite=False).tolist()
        error = tuple(None if np.isnan(e) else e for e in errors)
    notes = tuple(note.text() for note in node["notes"].items())
    return Report(laws=laws, error=error, held_out=node["held_out"].text(), notes=notes)
