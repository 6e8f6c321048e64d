"""Functions of a state in other coordinates, and JAX functions called from NumPy."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._devices import no_ambient_mesh, on_device
from .._neural._networks import MLP, InvariantNet
from .._terms import Atoms, Expansion, Numbers, Terms, product
from .._terms._sums import AbstractSums

# Every call from NumPy has so many rows, so that a function is compiled once.
_CHUNK = 1024
# Those of the networks that `discover` and `fit` train. Both are analytic.
_ACTIVATIONS: dict[Callable, Callable] = {
    jnp.tanh: np.tanh,
    jax.nn.silu: lambda x: x * (1 + np.tanh(x / 2)) / 2,
}


class Composed(eqx.Module):
    """`function(offset + matrix @ z)`, where a vector stands for a diagonal matrix."""

    function: Callable
    offset: Float[Numbers, " state"]
    matrix: Float[Numbers, "state *latent"]

    def __call__(self, z: Float[Array, " latent"]) -> Float[Array, " outputs"]:
        matrix = jnp.asarray(self.matrix, z.dtype)
        change = matrix * z if matrix.ndim == 1 else product(matrix, z)
        return jnp.ravel(
            jnp.asarray(self.function(jnp.asarray(self.offset, z.dtype) + change))
        )

    def gradients(
        self, z: Float[Numbers, "samples latent"], xp: ModuleType = np
    ) -> Float[Numbers, "samples outputs latent"]:
        """The Jacobian at each state."""
        return batched(_jacobian, self, z, xp)


class HostFunction:
    """A function's values and Jacobians at rows of states, in NumPy and in float64.

    Only a function of the user's own, or an unusual activation, has to be compiled.
    """

    def __init__(self, function: Expansion | Composed) -> None:
        function = jax.device_get(function)
        self.values = _in_numpy(function) or partial(batched, call, function, xp=np)
        self.gradients = function.gradients
        if isinstance(function, Composed) and _in_numpy(function) is not None:
            self.gradients = self._complex_step

    def _complex_step(
        self, z: Float[np.ndarray, "samples latent"]
    ) -> Float[np.ndarray, "samples outputs latent"]:
        """`Im f(z + ih) / h`, in which nothing cancels (Squire and Trapp, 1998)."""
        (count, size), h = z.shape, np.finfo(float).eps ** 2
        steps = (z[:, None] + 1j * h * np.eye(size)).reshape(-1, size)
        slopes = np.imag(self.values(steps)).reshape(count, size, -1) / h
        return slopes.transpose(0, 2, 1)


def _in_numpy(function: object) -> Callable[[np.ndarray], Numbers] | None:
    """`function` of rows, real or complex, if it is made of the library's own parts."""
    if isinstance(function, Expansion | AbstractSums):
        return jax.device_get(function).values
    if type(function) is InvariantNet:
        return _in_numpy(function.mlp)
    if type(function) is MLP:
        activation = _ACTIVATIONS.get(function.activation)
        return activation and partial(_network, function.layers, activation)
    if isinstance(function, Composed) and (inner := _in_numpy(function.function)):
        offset, matrix = np.asarray(function.offset), np.asarray(function.matrix)
        return lambda z: inner(
            offset + (z * matrix if matrix.ndim == 1 else z @ matrix.T)
        )
    return None


def _network(
    layers: Sequence[eqx.nn.Linear], activation: Callable, x: np.ndarray
) -> np.ndarray:
    for i, layer in enumerate(layers):
        x = activation(x) if i else x
        x = x @ np.asarray(layer.weight).T + np.asarray(layer.bias)
    return x


def compose(
    function: Callable, offset: Numbers, matrix: Numbers
) -> Expansion | Composed:
    """`function(offset + matrix @ z)`, as an `Expansion` if `function` is one."""
    if not isinstance(function, Expansion):
        return Composed(function, offset, matrix)
    # Folded in float64, so that a large offset costs no digits in float32.
    if matrix.ndim == 1:
        origin, scale = (function.origin - offset) / matrix, function.scale / matrix
        return Expansion(function.terms, function.coefficients, origin, scale)
    shift, matrix = (
        (offset - function.origin) / function.scale,
        matrix / function.scale[:, None],
    )
    atoms = tuple(
        Atoms(a.family, a.weight @ matrix, a.bias + a.weight @ shift)
        for a in function.terms.atoms
    )
    terms, size = Terms(atoms, function.terms.factors), matrix.shape[1]
    return Expansion(terms, function.coefficients, np.zeros(size), np.ones(size))


def batched(
    apply: Callable[..., Array],
    module: PyTree,
    rows: Numbers,
    xp: ModuleType,
) -> Numbers:
    """`apply(module, row)` for each row. From NumPy, it is computed in float64."""
    if xp is not np:
        return jax.vmap(lambda row: apply(module, row))(rows).astype(rows.dtype)
    if apply is call and (function := _in_numpy(module)) is not None:
        return function(np.asarray(rows, float))
    padded = np.resize(rows, (max(-(-len(rows) // _CHUNK), 1), _CHUNK, rows.shape[1]))
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    with jax.enable_x64(True), no_ambient_mesh():
        module = on_device(module)
        parts = [_chunk(apply, module, jax.device_put(part), x64) for part in padded]
        return np.concatenate(parts, dtype=float)[: len(rows)]


def call(function: Callable, z: Array) -> Array:
    """For `batched`, to give a function's values as a vector."""
    return jnp.ravel(jnp.asarray(function(z)))


def _jacobian(function: Callable, z: Array) -> Array:
    return jax.jacrev(function)(z)


@eqx.filter_jit
def _chunk(apply: Callable, module: PyTree, rows: Array, x64: bool) -> Array:
    mapped = lambda module, rows: jax.vmap(lambda row: apply(module, row))(rows)
    # JAX 0.10 converts a NumPy constant once, and reuses that copy in either precision
    # while any trace holds it. A float64 copy would crash the user's own float32 code,
    # so the first trace is in the user's precision, and is held until ours is done.
    with jax.enable_x64(x64):
        arguments = jax.tree.map(_in_current_precision, (module, rows))
        _held = eqx.filter_make_jaxpr(mapped)(*arguments)
    return mapped(module, rows)


def _in_current_precision(x: object) -> object:
    if not isinstance(x, jax.Array):
        return x
    return jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype))
