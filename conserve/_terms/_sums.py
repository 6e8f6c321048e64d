"""The interface of laws that are sums over bodies or sites."""

import abc
from collections.abc import Sequence
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._family import Expr
from ._formula import supported
from ._terms import Numbers


class AbstractSums(eqx.Module):
    """Functions of the user's state, whose cost is linear in their summands."""

    def __call__(
        self, y: Float[ArrayLike, "..."] | Sequence
    ) -> Float[Array, "*batch outputs"]:
        y = jnp.asarray(y, None if eqx.is_inexact_array(y) else float)
        if y.shape[-1:] != (self.state_size,):
            raise ValueError(
                f"Expected a state of {self.state_size} numbers, got shape {y.shape}."
            )
        values = self.values(y.reshape(-1, y.shape[-1]), jnp)
        return jnp.reshape(values, (*y.shape[:-1], values.shape[1]))

    @property
    @abc.abstractmethod
    def state_size(self) -> int:
        """The length of a state."""

    @abc.abstractmethod
    def values(
        self, y: Float[Numbers, "samples state"], xp: ModuleType = np
    ) -> Float[Numbers, "samples outputs"]:
        """The outputs at each state."""

    @abc.abstractmethod
    def outputs(self, chosen: Sequence[int]) -> "AbstractSums":
        """Some of the outputs."""

    @abc.abstractmethod
    def summands(self, output: int, columns: Sequence[Expr]) -> list[Expr]:
        """The terms of one output, written out, without their `amounts`."""

    @abc.abstractmethod
    def amounts(self, output: int) -> Float[np.ndarray, " summands"]:
        """The coefficient of each of the `summands`."""


def linear_text(parts: Sequence[tuple[float, float, str]]) -> str:
    """A sum of terms, each given as its coefficient, that one's error, and its text."""
    import sympy

    text = ""
    for value, error, term in parts:
        shown = sympy.sstr(supported(abs(value), error), full_prec=False)
        if not error and "." in shown:
            shown = f"{abs(value):.8g}"
        if term and shown.startswith("1/"):
            term += shown[1:]
        elif shown != "1" or not term:
            term = f"{shown} {term}".strip()
        text += f" {'−' if value < 0 else '+'} {term}"
    return (text[3:] if text.startswith(" +") else "−" + text[3:]) if text else "0"
