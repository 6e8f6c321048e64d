"""From a `Model` to a document of the newest format."""

from collections.abc import Callable

import equinox as eqx
import numpy as np

from ..._document import Document
from ..._fields._codec import (
    arrays,
    exactly,
    name_of,
    write_autoencoder,
    write_function,
)
from ..._fields._kind import write_field
from ..._fit import Model
from ..._fit._dynamics import Dynamics, Latent
from ..._fit._report import Report
from ..._fit._tuning import is_tuned
from . import _external


def encode(model: Model) -> tuple[Document, Callable | None]:
    """The document, and the user's function that it leaves out, if there is one."""
    dynamics = exactly(Dynamics, model._dynamics)
    latent, units, size = (
        exactly(Latent, dynamics.latent),
        model._units,
        len(model.names),
    )
    extent, left_out = np.asarray(model._range), []
    uncertainty = None if is_tuned(model) else model._uncertainty
    document = {
        "columns": {
            "names": list(model.names),
            **arrays(units, "origin", "scale"),
            "range": extent[:, :size],
            "velocities": [list(pair) for pair in model._velocities],
            **({"hidden": np.asarray(model._hidden)} if model.n_hidden else {}),
        },
        "inputs": {
            "names": list(model.input_names),
            "origin": np.asarray(units.input_origin),
            "scale": np.asarray(units.input_scale),
            "range": extent[:, size:],
            "held": model._hold_inputs,
        },
        "time": np.asarray(units.time),
        "laws": {
            "count": int(model.n_invariants),
            "function": write_function(model.invariants, left_out),
            "damping": float(model._damping),
        },
        "latent": {
            "encoder": None if latent.encoder is None else np.asarray(latent.encoder),
            "decoder": None if latent.decoder is None else np.asarray(latent.decoder),
            "autoencoder": latent.autoencoder and write_autoencoder(latent.autoencoder),
            "decay": np.asarray(dynamics.decay),
        },
        "field": write_field(dynamics.field, left_out),
        "uncertainty": uncertainty
        and {
            "field": np.asarray(uncertainty.field),
            "laws": None if uncertainty.laws is None else np.asarray(uncertainty.laws),
        },
        "report": _report(model._report),
        "external": None,
    }
    if not left_out:
        return document, None
    function = left_out[0]
    if function is not left_out[-1] and not eqx.tree_equal(*left_out):
        raise TypeError(
            f"The model holds two functions of your own, `{name_of(function)}` "
            f"and `{name_of(left_out[-1])}`, and `load` asks for one only. Save "
            "it as `fit` returned it."
        )
    states, values = _external.probe(function, extent[:, :size])
    document["external"] = {
        "name": name_of(function),
        "states": states,
        "values": values,
    }
    return document, function


def _report(report: Report) -> Document:
    return {
        "laws": [law._asdict() for law in report.laws],
        "error": None if report.error is None else np.array(report.error, float),
        "held_out": report.held_out,
        "notes": list(report.notes),
    }
