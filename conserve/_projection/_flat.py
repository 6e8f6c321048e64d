"""A PyTree state as one real vector."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from ._types import Vector


class Layout:
    """Flattens whatever is shaped like one state.

    A complex leaf becomes its real and imaginary parts. A real function of it is not
    holomorphic, so these are the coordinates in which it has a gradient.
    """

    like: PyTree
    _unravel: Callable[[Vector], PyTree]

    def __init__(self, y: PyTree) -> None:
        with jax.numpy_dtype_promotion("standard"):
            inexact = lambda x: jnp.asarray(x, jnp.result_type(x, 0.0))
            self.like = jax.tree.map(inexact, y)
            _, self._unravel = ravel_pytree(jax.tree.map(_split, self.like))

    def ravel(self, tree: PyTree, name: str = "The state") -> Vector:
        """Flattens `tree`, after broadcasting it to the state's shapes and dtypes."""
        return _concatenate(jax.tree.map(_split, self._broadcast(tree, name)))

    def ravel_scale(self, scale: PyTree) -> Vector:
        """As `ravel`, but both parts of a complex leaf get the same real number."""
        both = lambda x: (x.real, x.real) if jnp.iscomplexobj(x) else x
        return _concatenate(jax.tree.map(both, self._broadcast(scale, "`scale`")))

    def ravel_bound(self, bound: PyTree, absent: float, name: str) -> Vector:
        """As `ravel`, with `absent` for each `None`."""
        if any(map(jnp.iscomplexobj, jax.tree.leaves(self.like))):
            raise TypeError(
                "A complex state has no order, and so no bounds. Split it into its "
                "real and imaginary parts."
            )
        fill = lambda x: absent if x is None else x
        return self.ravel(jax.tree.map(fill, bound, is_leaf=lambda x: x is None), name)

    def unravel(self, y: Vector) -> PyTree:
        """The inverse of `ravel`."""
        join = lambda like, x: jax.lax.complex(*x) if jnp.iscomplexobj(like) else x
        return jax.tree.map(join, self.like, self._unravel(y))

    def _broadcast(self, tree: PyTree, name: str) -> PyTree:
        def cast(x: ArrayLike, y: Array) -> Array:
            if jnp.iscomplexobj(x) and not jnp.iscomplexobj(y):
                raise TypeError
            return jnp.broadcast_to(jnp.asarray(x, y.dtype), y.shape)

        spread = lambda x, like: jax.tree.map(lambda y: cast(x, y), like)
        try:
            if eqx.is_array(self.like):
                return spread(tree, self.like)
            return jax.tree.map(spread, tree, self.like)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must have the structure and shapes of the state, and be real "
                f"where that is. The state is {eqx.tree_pformat(self.like)}, but it is "
                f"{eqx.tree_pformat(tree)}."
            ) from None


def _split(x: Array) -> Array | tuple[Array, Array]:
    return (x.real, x.imag) if jnp.iscomplexobj(x) else x


def _concatenate(tree: PyTree) -> Vector:
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree(tree)[0]
