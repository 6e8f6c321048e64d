"""A field that is linear in its coefficients."""

import dataclasses
from collections.abc import Callable, Iterator
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._document import Document, Node
from ..._estimate import Problem
from ..._estimate._field import Arguments, Numbers
from ..._terms import Expansion, Expr, Terms, product, term_values
from ..._terms._formula import (
    number,
    rounding_errors,
    supported,
    symbolic_terms,
    term_units,
)
from .._codec import (
    Function,
    arrays,
    read_function,
    read_terms,
    write_function,
    write_terms,
)
from .._functions import Composed
from .._kind import AbstractKind, Candidate, Context, Covariance, Frame

# Terms are padded to at least so many factors.
_PADDED_DEPTH = 5


class SparseField(AbstractKind):
    """A matrix times features: `terms`, and then derivatives of `potentials`.

    A Hamiltonian field is linear in the gradient of its energy, however steep that is.

    Attributes:
        potentials: Functions of the state.
        derivatives: For each of their features, the output and the coordinate.
        known: The part of the matrix that is not estimated.
        entries: The row and the column of each parameter in the matrix.
    """

    name = "sparse"
    terms: Terms
    potentials: Expansion | Composed | None
    derivatives: Int[Numbers, "derivatives 2"]
    known: Float[Numbers, "latent features"]
    entries: Int[Numbers, "parameters 2"]
    parameters: Float[Numbers, " parameters"]  # pyright: ignore[reportIncompatibleVariableOverride]

    @classmethod
    def propose(cls, problem: Problem, context: Context) -> Iterator[Candidate]:
        from ._search import search

        return search(problem, context)

    def __call__(
        self, w: Arguments, xp: ModuleType = np
    ) -> Float[Numbers, "samples latent"]:
        return product(_matrix(self, xp), features(self, w, xp).T, xp).T

    def sensitivity(
        self, w: Arguments, matrix: Float[np.ndarray, "samples latent latent"]
    ) -> Float[np.ndarray, "samples latent parameters"]:
        rows, columns = np.asarray(self.entries).T
        result = matrix.take(rows, axis=2)
        result *= np.ascontiguousarray(features(self, w)).take(columns, axis=1)[:, None]
        return result

    def keeping(
        self,
        values: Float[np.ndarray, " parameters"],
        support: Bool[np.ndarray, " parameters"],
    ) -> "SparseField":
        """The field with the `values` in `support`, and only the features it needs."""
        entries, known = np.asarray(self.entries)[support], np.asarray(self.known)
        used, count = known.any(axis=0), len(self.terms)
        used[entries[:, 1]] = True  # pyright: ignore[reportIndexIssue]
        entries[:, 1] = np.cumsum(used)[entries[:, 1]] - 1
        derivatives = np.asarray(self.derivatives)[used[count:]]  # pyright: ignore[reportIndexIssue]
        potentials = self.potentials if len(derivatives) else None
        if isinstance(potentials, Expansion):
            outputs, derivatives[:, 0] = np.unique(
                derivatives[:, 0], return_inverse=True
            )
            potentials = potentials.outputs(outputs)
        terms = self.terms[used[:count]]  # pyright: ignore[reportIndexIssue]
        return SparseField(
            terms=terms,
            potentials=potentials,
            derivatives=derivatives,
            known=known[:, used],
            entries=entries,
            parameters=values[support],
        )

    def mixed(
        self, mixing: Float[np.ndarray, "latent latent"]
    ) -> tuple["SparseField", Float[np.ndarray, "new parameters"]]:
        """The field `mixing @ self`, and the map from our parameters to its own."""
        rows, columns = np.asarray(self.entries).T
        reached = np.zeros(self.known.shape[::-1], bool)
        np.logical_or.at(reached, columns, mixing.T[rows] != 0)
        entries = np.argwhere(reached.T)
        change = mixing[np.ix_(entries[:, 0], rows)] * (entries[:, 1:] == columns)
        field = dataclasses.replace(
            self,
            known=mixing @ self.known,
            entries=entries,
            parameters=change @ self.parameters,
        )
        return field, change

    def padded(self) -> "SparseField":
        terms = self.terms.padded(_PADDED_DEPTH)
        spare = [len(self.terms)] * (len(terms) - len(self.terms))
        known = np.insert(_matrix(self, np), spare, 0, axis=1)
        return SparseField(
            terms=terms,
            potentials=self.potentials,
            derivatives=self.derivatives,
            known=known,
            entries=self.entries[:0],
            parameters=self.parameters[:0],
        )

    def describe(self) -> str:
        count = int(np.count_nonzero(_matrix(self, np)))
        return f"{count} fitted term{'s' * (count != 1)}"

    def equations(self, frame: Frame, covariance: Covariance) -> list[Expr] | None:
        import sympy

        if isinstance(self.potentials, Composed):
            return None
        (origin, scale, time, symbols), size = frame, len(self.known)
        parts = symbolic_terms(self.terms, origin, scale, symbols)
        units = list(term_units(self.terms, scale))
        if (h := self.potentials) is not None:
            origin, inner = (
                origin[:size] + scale[:size] * h.origin,
                scale[:size] * h.scale,
            )
            summands = symbolic_terms(h.terms, origin, inner, symbols[:size])
            for output, j in np.asarray(self.derivatives):
                row = np.asarray(h.coefficients[output]) * term_units(h.terms, inner)
                lead = row[np.argmax(np.abs(row))]
                total = sympy.Add(
                    *(number(c / lead) * s for c, s in zip(row, summands, strict=True))
                )
                factor, part = sympy.Mul(sympy.diff(total, symbols[j])).as_coeff_Mul()
                parts.append(part)
                units.append(float(factor) * lead * scale[j])
        factors = np.outer(scale[:size] / time, units)
        matrix, spread = _matrix(self, np) * factors, np.zeros_like(factors)
        spread[*np.asarray(self.entries).T] = rounding_errors(covariance)
        return [
            sympy.Add(
                *(
                    supported(float(row[j]), float(error[j])) * parts[j]
                    for j in np.flatnonzero(row)
                )
            )
            for row, error in zip(matrix, spread * np.abs(factors), strict=True)
        ]

    def document(self, left_out: list[Callable]) -> Document:
        potentials = self.potentials
        return {
            "terms": write_terms(self.terms),
            "potentials": None
            if potentials is None
            else write_function(potentials, left_out),
            **arrays(self, "derivatives", "known", "entries", "parameters"),
        }

    @classmethod
    def restore(
        cls, node: Node, latent: int, inputs: int, external: Function | None
    ) -> "SparseField":
        terms, potentials, count = read_terms(node["terms"], latent + inputs), None, 0
        if node["potentials"].value is not None:
            node["potentials"]["kind"].choice(["expansion", "composed"])
            potentials, count = read_function(node["potentials"], latent, external)
        assert isinstance(potentials, Expansion | Composed | None)
        derivatives = node["derivatives"].indices(None, 2, below=(count, latent))
        known = node["known"].array(latent, len(terms) + len(derivatives))
        entries = node["entries"].indices(None, 2, below=known.shape)
        node["entries"].require(
            len(np.unique(entries, axis=0)) == len(entries), "distinct"
        )
        return cls(
            terms=terms,
            potentials=potentials,
            derivatives=derivatives,
            known=known,
            entries=entries,
            parameters=node["parameters"].array(len(entries)),
        )


def features(
    field: SparseField, w: Arguments, xp: ModuleType = np
) -> Float[Numbers, "samples features"]:
    """What the matrix multiplies."""
    values = term_values(field.terms, w, xp)
    if (h := field.potentials) is None:
        return values
    # Unbound, since binding a module's method costs more than the arithmetic.
    gradients: Callable = type(h).gradients
    slopes = gradients(h, w[:, : len(field.known)], xp).transpose(1, 2, 0)
    return xp.concatenate([values.T, slopes[*field.derivatives.T]]).T


def _matrix(field: SparseField, xp: ModuleType) -> Float[Numbers, "latent features"]:
    rows, columns = field.entries.T
    if xp is not np:
        return jnp.asarray(field.known).at[rows, columns].add(field.parameters)
    matrix = np.array(field.known, float)
    matrix[rows, columns] += field.parameters
    return matrix
