"""How the stages call a user's module, given the flat columns that they work on."""

import copy
import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._data._form import Form
from .._projection._field import ProjectedField

Module = TypeVar("Module", bound=eqx.Module)


@dataclasses.dataclass(frozen=True)
class Calling:
    """The form of a module's states, and whether it takes `key=`, as dropout does."""

    form: Form
    with_key: bool = False

    def bind(self, module: Callable, key: PRNGKeyArray, item: Array | int) -> Callable:
        """`module`, given the key of this `item` if it takes one."""
        if not self.with_key:
            return module
        if isinstance(module, ProjectedField):
            return replaced(module, field=self.bind(module.field, key, item))
        return eqx.Partial(module, key=jax.random.fold_in(key, item))

    def for_inference(self, module: Callable) -> Callable:
        """`module`, with any dropout switched off."""
        return eqx.nn.inference_mode(module) if self.with_key else module

    def on_columns(self, function: Callable) -> Callable:
        """A function of one state, as one of its columns."""
        return eqx.Partial(_on_columns, self.form, function)

    def velocity(
        self, field: Callable, t: Array, y: Float[Array, " state"], u: Array | None
    ) -> Float[Array, " state"]:
        """`field` at one state."""
        return self.form.ravel(field(t, self.form.unravel(y), u), "field")


def _on_columns(form: Form, function: Callable, y: Float[Array, " state"]) -> PyTree:
    return function(form.unravel(y))


def replaced(module: Module, **fields: PyTree) -> Module:
    """A copy with other `fields`. Unlike `eqx.tree_at`, it also sets static ones."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module
