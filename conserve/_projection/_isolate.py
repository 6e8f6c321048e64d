"""Keeping a computation, or its failure, out of the derivatives."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._types import Flag


def isolate(attempt: Callable[[], tuple[PyTree, Flag]]) -> tuple[PyTree, Flag]:
    """Calls `attempt() -> (out, ok)`. Where it is not ok, all its derivatives are 0.

    Masking `out` is not enough: the zero cotangent meets an infinite partial
    derivative, and the NaN spreads to parameters that a whole batch shares.
    """
    return _isolated(eqx.filter_closure_convert(attempt))


@eqx.filter_custom_jvp
def _isolated(attempt: Callable[[], PyTree]) -> PyTree:
    return attempt()


@_isolated.def_jvp
def _isolated_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    (attempt,), (tangent,) = primals, tangents
    moves = jax.tree.map(lambda _, t: t is not None, attempt, tangent)
    moving, fixed = eqx.partition(attempt, moves)

    def call(moving: PyTree) -> PyTree:
        return eqx.partition(eqx.combine(moving, fixed)(), eqx.is_inexact_array)

    floats, linear, rest = jax.linearize(call, moving, has_aux=True)
    out, ok = eqx.combine(floats, rest)
    mask = lambda tree: jax.tree.map(lambda x: jnp.where(ok, x, 0), tree)
    return (out, ok), mask(linear(mask(tangent)))


def without_derivative(function: Callable[[], PyTree]) -> PyTree:
    """Calls `function`, which is not differentiated even in what it closes over."""
    arrays, rest = eqx.partition(
        eqx.filter_closure_convert(function), eqx.is_inexact_array
    )
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)()


def with_derivative_of(function: Callable[[], Array], value: Array) -> Array:
    """`value`, with the derivative of `function()`, which nothing else evaluates."""
    return _substituted(eqx.filter_closure_convert(function), value)


@eqx.filter_custom_jvp
def _substituted(function: Callable[[], Array], value: Array) -> Array:
    return value


@_substituted.def_jvp
def _substituted_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    _, tangent = eqx.filter_jvp(lambda f: f(), primals[:1], tangents[:1])
    return _substituted(*primals), tangent
