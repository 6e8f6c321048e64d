"""Functions of a state in other coordinates, and JAX functions called from NumPy."""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._devices import no_ambient_mesh, on_device
from .._terms import Atoms, Expansion, Numbers, Terms, product

# Every call from NumPy has so many rows, so that a function is compiled once.
_CHUNK = 1024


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
