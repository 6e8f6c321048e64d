"""A calibration's numbers as a document. The user's modules are not stored."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._calibrate import Calibration
from ..._calibrate._options import PARTS
from ..._calibrate._parameters import Layout, is_real, leaf_names, state_names, untied
from ..._calibrate._record import Record
from ..._calibrate._starts import as_state
from ..._data._form import Form
from ..._devices import on_device
from ..._document import Document, Node
from ..._estimate._errors import Errors
from ..._estimate._marquardt import RESULTS
from ..._estimate._uncertainty import Uncertainty

FORMAT, VERSION = "conserve-calibration", 1


def encode(fitted: Calibration) -> Document:
    layout, form, record = fitted._layout, fitted._form, fitted._record
    names, leaves = leaf_names(layout.pair), jax.tree.leaves(layout.pair)
    errors = record.errors._replace(estimated=sorted(record.errors.estimated))
    numbers = record._replace(
        errors={
            k: v for k, v in errors._asdict().items() if k not in ("cells", "rejected")
        },
        uncertainty={
            k: np.asarray(x, float) for k, x in record.uncertainty._asdict().items()
        },
        result=record.result.name,
        log_likelihood=np.asarray(record.log_likelihood),
        weights=np.flatnonzero(record.weights),
        undetermined=np.flatnonzero(record.undetermined),
    )
    return {
        **{k: list(x) if type(x) is tuple else x for k, x in numbers._asdict().items()},
        "arrays": [
            {
                "name": name,
                "shape": list(x.shape),
                "values": np.asarray(x, float).ravel(),
            }
            for name, x in zip(names, leaves, strict=True)
            if is_real(x)
        ],
        "shared": [names[i] for i in layout.shared],
        "own": [names[i] for i in layout.own],
        "labels": list(layout.labels),
        "state": state_names(form),
        "shape": list(form.shapes[0]) if form.is_array else None,
        "probe": _probe(fitted),
    }


def decode(
    root: Node, field: Callable | None, observe: Callable | None, y0: PyTree
) -> Calibration:
    """The calibration, in the modules that it was made with."""
    if field is None:
        raise ValueError(
            "it holds a calibration's numbers, and no code. Pass the modules that "
            "`calibrate` was given, as `field=` and any `observe=`."
        )
    layout, form = _layout(root, untied(field, observe)), _form(root, y0)
    record = _record(root, form.size, len(layout.labels))
    if record.names[: len(names := layout.names())] != tuple(names):
        raise root["names"].fault("the names of the parameters")
    fitted, expected = (
        Calibration(layout, form, record),
        root["probe"].array(None, finite=False),
    )
    found = _probe(fitted)
    # This leaves room for constants that were rounded to float32 in one process only.
    slack = 1e-5 * np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max()
    if found.shape != expected.shape or not np.allclose(
        found, expected, 1e-4, slack, True
    ):
        raise ValueError(
            "`field` and `observe` are not the functions that were calibrated: with "
            "the saved parameters they give other values."
        )
    return fitted


def _layout(root: Node, pair: tuple[PyTree, PyTree]) -> Layout:
    names, (leaves, structure) = leaf_names(pair), jax.tree.flatten(pair)
    saved = {node["name"].text(): node for node in root["arrays"].items()}
    index = {name: i for i, name in enumerate(names) if is_real(leaves[i])}
    given = {name: list(leaves[i].shape) for name, i in index.items()}
    wanted = {name: node["shape"].value for name, node in saved.items()}
    for name in sorted(given.keys() | wanted.keys()):
        if given.get(name) != wanted.get(name):
            raise ValueError(
                f"the modules differ from those that were calibrated: {name} has shape "
                f"{given.get(name)} in them, and {wanted.get(name)} in the file."
            )
        like = leaves[index[name]]
        values = saved[name]["values"].array(like.size, finite=False)
        values = values.reshape(like.shape).astype(like.dtype)
        leaves[index[name]] = (
            jax.device_put(values) if isinstance(like, jax.Array) else values
        )
    shared, own = (
        tuple(index[node.choice(index)] for node in root[part].items())
        for part in ("shared", "own")
    )
    return Layout(structure.unflatten(leaves), shared, own, _texts(root["labels"]))


def _form(root: Node, y0: PyTree) -> Form:
    names = _texts(root["state"])
    if root["shape"].value is not None:
        shape = tuple(x.integer(1, len(names)) for x in root["shape"].items())
        form = Form(jax.tree.structure(0), (shape,))
        root["shape"].require(form.size == len(names), "the shape of the state")
        return form
    form = Form.of(as_state(y0[0] if isinstance(y0, list) else y0))
    if tuple(state_names(form)) != names:
        raise ValueError(
            f"its state is a PyTree, of {', '.join(names[:8])}. Pass one like it as "
            "`y0=`."
        )
    return form


def _record(root: Node, size: int, runs: int) -> Record:
    names, columns, ts = (
        _texts(root["names"]),
        _texts(root["columns"]),
        root["ts"].array(None),
    )
    count, width, errors, spread = (
        len(names),
        len(columns),
        root["errors"],
        root["uncertainty"],
    )
    mask = lambda key: np.isin(np.arange(count), root[key].indices(None, below=count))
    parts = {
        x: errors[x].array(size if x == "process" else width) for x in PARTS.values()
    }
    return Record(
        names=names,
        parameters=root["parameters"].array(count),
        bounds=root["bounds"].array(2, count, finite=False),
        weights=mask("weights"),
        determined=root["determined"].number(),
        undetermined=mask("undetermined"),
        uncertainty=Uncertainty(
            spread["root"].array(count, None, finite=False),
            spread["errors"].array(count, finite=False),
            spread["start_errors"].array(runs, size, finite=False),
            float(spread["freedom"].array(finite=False)),
        ),
        errors=Errors(
            **parts,
            lag=errors["lag"].number(),
            least=errors["least"].array(width),
            estimated=frozenset(_texts(errors["estimated"])),
        ),
        noise=root["noise"].array(width),
        ts=ts,
        edges=root["edges"].indices(runs + 1, below=len(ts) + 1),
        states=root["states"].array(len(ts), size),
        starts=root["starts"].array(runs, size),
        single=root["single"].flag(),
        outliers=root["outliers"].indices(None, 2, below=(len(ts), width)),
        result=RESULTS[root["result"].choice(RESULTS.__members__)],
        log_likelihood=float(root["log_likelihood"].array(finite=False)),
        reached=root["reached"].array(None, finite=False),
        cells=root["cells"].integer(1, len(ts) * width),
        stiff=root["stiff"].flag(),
        columns=columns,
        input_names=_texts(root["input_names"]),
        hold_inputs=root["hold_inputs"].flag(),
        warnings=_texts(root["warnings"]),
    )


def _probe(fitted: Calibration) -> np.ndarray:
    """The field and the columns at a few of the states, by which to recognise them."""
    record, predictor = fitted._record, fitted._predictor(0, True)
    rows = np.linspace(0, len(record.ts) - 1, 5).astype(int)
    us = np.ones((len(rows), len(record.input_names)))

    def values(modules: PyTree, parameters: jax.Array, *at: jax.Array) -> jax.Array:
        field, observe = modules.at(parameters)
        return jnp.append(modules.rate(field, *at), modules.columns(observe, *at))

    with jax.enable_x64(True):
        given = (
            predictor.modules,
            predictor.own(record.parameters),
            record.ts[rows],
            record.states[rows],
            us,
        )
        each = eqx.filter_vmap(values, in_axes=(None, None, 0, 0, 0))
        return np.asarray(eqx.filter_jit(each)(*on_device(given))).ravel()


def _texts(node: Node) -> tuple[str, ...]:
    return tuple(x.text() for x in node.items())
