"""Terms, functions and networks as documents. docs/saving.md specifies them.

Arrays stay on the host as they were stored, so float64 survives a process without x64.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._document import Document, Node
from .._neural._networks import MLP, Autoencoder, InvariantNet
from .._terms import FAMILIES, Atoms, Expansion, Terms
from .._terms._bodies import BodySums
from .._terms._stencils import SiteSums
from ._functions import Composed
from ._sums_codec import read_sums, write_sums

Part = TypeVar("Part")
# A function, and the number of its outputs.
Function = tuple[Callable, int]

# The most factors in a term, and outputs of an expansion.
_MAX_FACTORS, _MAX_OUTPUTS = 64, 10_000
# The kinds of function that hold no other.
_PLAIN = ("expansion", "network", "site_sums", "body_sums", "external")
# None may ever be taken away.
ACTIVATIONS = {
    "elu": jax.nn.elu,
    "gelu": jax.nn.gelu,
    "leaky_relu": jax.nn.leaky_relu,
    "relu": jax.nn.relu,
    "sigmoid": jax.nn.sigmoid,
    "silu": jax.nn.silu,
    "sin": jnp.sin,
    "softplus": jax.nn.softplus,
    "tanh": jnp.tanh,
}


def name_of(part: object) -> str:
    return str(getattr(part, "__name__", type(part).__name__))


def refusal(part: object) -> TypeError:
    return TypeError(
        f"The model holds `{name_of(part)}`, which a model file cannot store. "
        "Save the model as `fit` returned it, or use `equinox.tree_serialise_leaves`."
    )


def exactly(kind: type[Part], part: object) -> Part:
    """A subclass may compute something else, so it does not pass."""
    if type(part) is not kind:
        raise refusal(part)
    return part  # pyright: ignore[reportReturnType]


def arrays(part: object, *names: str) -> Document:
    return {name: np.asarray(getattr(part, name)) for name in names}


def blank(module: Callable[..., Part], *arguments: object) -> Part:
    """A module with shapes in place of its weights."""
    return eqx.filter_eval_shape(lambda: module(*arguments, key=jax.random.key(0)))


def write_terms(terms: Terms) -> Document:
    atoms = [
        {"kind": a.family.name, **a.family.constants(), **arrays(a, "weight", "bias")}
        for a in terms.atoms
    ]
    return {"atoms": atoms, "factors": np.asarray(terms.factors)}


def read_terms(node: Node, size: int) -> Terms:
    atoms = tuple(_read_atoms(group, size) for group in node["atoms"].items())
    factors = node["factors"].indices(None, None, below=1 + sum(map(len, atoms)))
    node["factors"].require(
        1 <= factors.shape[1] <= _MAX_FACTORS, f"rows of 1 to {_MAX_FACTORS} indices"
    )
    return Terms(atoms, factors)


def _read_atoms(node: Node, size: int) -> Atoms:
    kind = FAMILIES[node["kind"].choice(FAMILIES)]
    weight = node["weight"].array(None, size)
    bias = node["bias"].array(len(weight))
    try:
        family = kind.restore(node.value, len(weight))
    except ValueError as error:
        raise node.fault(str(error)) from None
    return Atoms(family, weight, bias)


def write_function(function: Callable, left_out: list[Callable]) -> Document:
    if type(function) is Expansion:
        numbers = arrays(function, "coefficients", "origin", "scale")
        return {"kind": "expansion", "terms": write_terms(function.terms), **numbers}  # pyright: ignore[reportFunctionMemberAccess]
    if type(function) is Composed:
        inner = write_function(function.function, left_out)  # pyright: ignore[reportFunctionMemberAccess]
        return {
            "kind": "composed",
            "function": inner,
            **arrays(function, "offset", "matrix"),
        }
    if isinstance(function, SiteSums | BodySums):
        return write_sums(function)
    if type(function) is InvariantNet:
        try:
            return {"kind": "network", **write_network(function.mlp)}  # pyright: ignore[reportFunctionMemberAccess]
        except TypeError:
            pass
    left_out.append(function)
    return {"kind": "external"}


def read_function(node: Node, size: int, external: Function | None) -> Function:
    kind = node["kind"].choice([*_PLAIN, "composed"])
    if kind in ("site_sums", "body_sums"):
        return read_sums(node, size)
    if kind == "expansion":
        terms = read_terms(node["terms"], size)
        coefficients = node["coefficients"].array(None, len(terms))
        node["coefficients"].require(
            len(coefficients) <= _MAX_OUTPUTS, f"up to {_MAX_OUTPUTS:,} rows"
        )
        origin, scale = node["origin"].array(size), node["scale"].positive(size)
        return Expansion(terms, coefficients, origin, scale), len(coefficients)
    if kind == "network":
        mlp, count = read_network(node, size, None)
        return eqx.tree_at(
            lambda m: m.mlp, blank(InvariantNet, size, count), mlp
        ), count
    if kind == "composed":
        matrix, inner = node["matrix"].array(None, size), node["function"]
        inner["kind"].choice(_PLAIN)
        function, count = read_function(inner, len(matrix), external)
        return Composed(function, node["offset"].array(len(matrix)), matrix), count
    if external is None:
        raise node["kind"].fault("a stored function")
    return external


def write_network(network: object) -> Document:
    network, layers = exactly(MLP, network), []
    for layer in network.layers:
        layers.append(arrays(exactly(eqx.nn.Linear, layer), "weight", "bias"))
        if any(x.dtype not in ("f4", "f8") for x in layers[-1].values()):
            raise refusal(layer)
    for word, activation in ACTIVATIONS.items():
        if activation == network.activation:
            return {"activation": word, "layers": layers}
    raise refusal(network.activation)


def read_network(node: Node, inputs: int, outputs: int | None) -> tuple[MLP, int]:
    activation = ACTIVATIONS[node["activation"].choice(ACTIVATIONS)]
    layers, sizes, weights = node["layers"].items(), [inputs], []
    node["layers"].require(layers, "one layer or more")
    for layer in layers:
        weight = layer["weight"].array(
            outputs if layer is layers[-1] else None, sizes[-1]
        )
        layer["weight"].require(len(weight), "of one row or more")
        weights += [weight, layer["bias"].array(len(weight))]
        sizes.append(len(weight))
    where = lambda m: [x for layer in m.layers for x in (layer.weight, layer.bias)]
    return eqx.tree_at(where, blank(MLP, sizes, activation), weights), sizes[-1]


def write_autoencoder(autoencoder: object) -> Document:
    net = exactly(Autoencoder, autoencoder)
    return {
        "encoder": write_network(net.encoder),
        "decoder": write_network(net.decoder),
    }


def read_autoencoder(node: Node, size: int, latent: int) -> Autoencoder:
    halves = (
        read_network(node["encoder"], size, latent)[0],
        read_network(node["decoder"], latent, size)[0],
    )
    return eqx.tree_at(
        lambda m: (m.encoder, m.decoder), blank(Autoencoder, size, latent), halves
    )
