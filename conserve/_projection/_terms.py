"""Reading a solve's terms, and extending them by the invariants' level."""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ._level_set import AbstractProjected, Projection
from ._types import Time, Values


def _is_single(x: object) -> bool:
    return isinstance(x, diffrax.AbstractTerm) and not isinstance(x, diffrax.MultiTerm)


def direction(terms: PyTree) -> ArrayLike:
    """1, or -1 if diffrax solves backwards, by negating the time in each term."""
    return getattr(jax.tree.leaves(terms, is_leaf=_is_single)[0], "direction", 1)


def true_time(terms: PyTree, t: Time) -> Time:
    """The user's time."""
    with jax.numpy_dtype_promotion("standard"):
        return t * direction(terms)  # pyright: ignore[reportReturnType]


def holds(terms: PyTree, name: str) -> bool:
    """Whether `terms` hold a term of the class so named, which may be private."""
    matches = lambda x: any(cls.__name__ == name for cls in type(x).__mro__)
    return any(map(matches, jax.tree.leaves(terms, is_leaf=matches)))


def with_level(terms: PyTree, owner: AbstractProjected) -> diffrax.AbstractTerm:
    """The terms for the state `(y, level)`, with `d level = rate dt`.

    The inner solver then integrates the rate on its own stages, at its own order.
    """
    singles, structure = jax.tree.flatten(terms, is_leaf=_is_single)
    drifts = [holds(term, "ODETerm") for term in singles]
    if not isinstance(terms, diffrax.AbstractTerm) or not any(drifts):
        raise NotImplementedError(
            "`rate` needs an `ODETerm` for the whole state, alone or in a `MultiTerm`. "
            "Use a solver that takes one, such as `diffrax.Tsit5()`."
        )
    return structure.unflatten(
        _WithLevel(term, owner if i == drifts.index(True) else None)
        for i, term in enumerate(singles)
    )


class _WithLevel(diffrax.AbstractTerm):
    """`term` acts on the state. With an `owner`, its rate acts on the level."""

    term: diffrax.AbstractTerm
    owner: AbstractProjected | None

    def _rate(self, t: Time, y: tuple[PyTree, Values], args: PyTree) -> Values:
        if self.owner is None:
            return jnp.zeros_like(y[1])
        projection = Projection(self.owner, true_time(self.term, t), y[0], args)
        return projection.rate(projection.ravel(y[0]))

    def _change(self, rate: Values, control: PyTree) -> Values:
        return rate if self.owner is None else rate * jnp.asarray(control, rate.dtype)

    def vf(self, t: Time, y: PyTree, args: PyTree) -> PyTree:
        return self.term.vf(t, y[0], args), self._rate(t, y, args)

    def contr(self, t0: Time, t1: Time, **kwargs: bool) -> PyTree:
        return self.term.contr(t0, t1, **kwargs)

    def prod(self, vf: PyTree, control: PyTree) -> PyTree:
        return self.term.prod(vf[0], control), self._change(vf[1], control)

    def vf_prod(self, t: Time, y: PyTree, args: PyTree, control: PyTree) -> PyTree:
        change = self._change(self._rate(t, y, args), control)
        return self.term.vf_prod(t, y[0], args, control), change

    def is_vf_expensive(self, t0: Time, t1: Time, y: PyTree, args: PyTree) -> bool:
        return self.term.is_vf_expensive(t0, t1, y[0], args)
