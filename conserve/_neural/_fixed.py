"""Modules of which only some arrays are parameters."""

import abc
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

Module = TypeVar("Module", bound="AbstractPartlyFixed")


class AbstractPartlyFixed(eqx.Module):
    """A module whose other arrays, such as its units, must never be trained."""

    @abc.abstractmethod
    def trainable(self) -> PyTree:
        """The parts that may be trained."""

    def with_fixed_parts(self: Module) -> Module:
        """The same module, with no derivative flowing into the other arrays."""
        leaves, structure = jax.tree.flatten(self)
        fixed = fixed_leaves(structure.unflatten(range(len(leaves))))
        traced = lambda i: i in fixed and isinstance(leaves[i], jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]
        return structure.unflatten(
            jax.lax.stop_gradient(x) if traced(i) else x for i, x in enumerate(leaves)
        )


def fixed_leaves(numbered: PyTree) -> set[int]:
    """The leaves that must not be trained, of a tree whose leaves are their indices."""
    partly = lambda x: isinstance(x, AbstractPartlyFixed)
    fixed = set()
    for module in filter(partly, jax.tree.leaves(numbered, is_leaf=partly)):
        fixed |= set(jax.tree.leaves(module)) - set(jax.tree.leaves(module.trainable()))
    return fixed
