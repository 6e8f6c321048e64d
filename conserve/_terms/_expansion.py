"""Functions that are linear in their coefficients."""

from collections.abc import Sequence
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._terms import Numbers, Terms, product, term_gradients, term_values, union


class Expansion(eqx.Module):
    """The function `coefficients @ terms((y - origin) / scale)`."""

    terms: Terms
    coefficients: Float[Numbers, "outputs terms"]
    origin: Float[Numbers, " state"]
    scale: Float[Numbers, " state"]

    def __call__(
        self, y: Float[ArrayLike, "..."] | Sequence
    ) -> Float[Array, "*batch outputs"]:
        y = jnp.asarray(y, None if eqx.is_inexact_array(y) else float)
        if y.shape[-1:] != self.origin.shape:
            raise ValueError(
                f"Expected a state of {len(self.origin)} numbers, got shape {y.shape}."
            )
        values = self.values(y.reshape(-1, y.shape[-1]), jnp)
        return jnp.reshape(values, (*y.shape[:-1], len(self.coefficients)))

    def values(
        self, y: Float[Numbers, "samples state"], xp: ModuleType = np
    ) -> Float[Numbers, "samples outputs"]:
        """The outputs at each state."""
        x = (y - xp.asarray(self.origin, y.dtype)) / xp.asarray(self.scale, y.dtype)
        return product(self.coefficients, term_values(self.terms, x, xp).T, xp).T

    def gradients(
        self, y: Float[Numbers, "samples state"], xp: ModuleType = np
    ) -> Float[Numbers, "samples outputs state"]:
        """The Jacobian at each state."""
        scale = xp.asarray(self.scale, y.dtype)
        x = (y - xp.asarray(self.origin, y.dtype)) / scale
        slopes = term_gradients(self.terms, x, xp).transpose(0, 2, 1)
        slopes = product(self.coefficients, slopes, xp) / scale[:, None, None]
        return slopes.transpose(2, 1, 0)

    def outputs(self, chosen: np.ndarray) -> "Expansion":
        """Some of the outputs, without the terms that only the others use."""
        coefficients = np.asarray(self.coefficients)[chosen]
        used = np.asarray(coefficients.any(axis=0))
        return Expansion(
            self.terms[used],
            coefficients[:, used],
            self.origin,
            self.scale,
        )

    def padded(self) -> "Expansion":
        """The same function, in one of a few shapes, to save compiling."""
        terms = self.terms.padded(depth=4)
        widths = (0, 0), (0, len(terms) - len(self.terms))
        return Expansion(
            terms, np.pad(self.coefficients, widths), self.origin, self.scale
        )


def stack(
    functions: Sequence[tuple[Terms, np.ndarray]], origin: np.ndarray, scale: np.ndarray
) -> Expansion:
    """One function whose outputs are the given sums of terms."""
    total, places = union([terms for terms, _ in functions])
    coefficients = np.zeros((len(functions), len(total)))
    for row, place, (_, values) in zip(coefficients, places, functions, strict=True):
        row[place] = values
    return Expansion(total, coefficients, origin, scale)
