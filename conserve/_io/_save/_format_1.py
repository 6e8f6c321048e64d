"""Rewriting a document of format 1 in format 2. Nothing else knows its layout.

With `x = (y - mean) / scale`, format 1 had the latent field

    coefficients @ [1, terms(z), J row by row] + gain * network(z)

where `J` is the Jacobian in `z` of `potentials(embedding @ z)`. Functions, terms,
networks and the report have not changed, and are checked when they are decoded.
"""

import dataclasses

import numpy as np

from ..._document import Document, Node
from ..._fields._codec import read_function, write_function
from ..._fields._functions import compose


def migrate(root: Node) -> Node:
    """The same model as a document of format 2."""
    size, units, latent = len(root["names"].items()), root["units"], root["latent"]
    encoder = latent["encoder"].array(None, size)
    document = {
        "columns": {
            "names": root["names"].value,
            "origin": units["mean"].value,
            "scale": units["scale"].value,
            "range": root["range"].value,
            "velocities": [],
        },
        "inputs": {
            "names": [],
            "origin": np.zeros(0),
            "scale": np.zeros(0),
            "range": np.zeros((2, 0)),
            "held": False,
        },
        "time": units["time"].value,
        "laws": {
            "count": root["n_invariants"].value,
            "function": root["invariants"].value,
            "damping": root["damping"].value,
        },
        "latent": {
            "encoder": encoder,
            "decoder": latent["decoder"].value,
            "autoencoder": latent["bend"].value,
            "decay": root["decay"].value,
        },
        "field": _field(root["field"], size, len(encoder)),
        "uncertainty": None,
        "report": _report(root["report"]),
        "external": root["external"].value,
    }
    return dataclasses.replace(root, value=document)


def _field(node: Node, size: int, latent: int) -> Document:
    factors = node["terms"]["factors"].array(None, None, kind="i")
    matrix = node["coefficients"].array(latent, None)
    count = max(matrix.shape[1] - 1 - len(factors), 0)
    derivatives = np.stack(np.divmod(np.arange(count), max(latent, 1)), axis=1)
    field = {
        "kind": "sparse",
        "terms": {
            "atoms": node["terms"]["atoms"].value,
            "factors": np.pad(factors, ((1, 0), (0, 0))),
        },
        "potentials": _potentials(
            node["potentials"], node["embedding"].array(size, latent)
        ),
        "derivatives": derivatives,
        "known": np.zeros_like(matrix),
        "entries": np.argwhere(matrix),
        "parameters": matrix[matrix != 0],
    }
    if node["network"].value is None:
        node["gain"].require(node["gain"].value is None, "null")
        return field
    return {
        "kind": "neural",
        "base": field,
        "network": node["network"].value,
        "gain": node["gain"].value,
    }


def _potentials(node: Node, embedding: np.ndarray) -> Document | None:
    if node.value is None:
        return None
    size = len(embedding)
    if node["kind"].choice(["expansion", "rescaled"]) == "expansion":
        function, _ = read_function(node, size, None)
        return write_function(compose(function, np.zeros(size), embedding), [])
    return {
        "kind": "composed",
        "function": node["function"].value,
        "offset": node["mean"].value,
        "matrix": node["scale"].positive(size)[:, None] * embedding,
    }


def _report(node: Node) -> Document:
    """Format 1 named the held-out data even where it had no error on them."""
    held_out = node["held_out"].text() * (node["error"].value is not None)
    return {**node.value, "held_out": held_out}
