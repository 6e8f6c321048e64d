"""A mechanism as a vector field."""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._document import Document, Node
from ..._estimate._field import Arguments, Numbers
from ..._terms import Expr, term_values
from ..._terms._families import Step
from .._codec import Function, arrays, read_terms, write_terms
from .._kind import AbstractKind, Covariance, Frame, Summary
from ._mechanism import (
    DRY,
    QUADRATIC,
    VISCOUS,
    Coefficients,
    Mechanism,
    Vectors,
    accelerations,
    forces,
    mass_matrices,
    responses,
)

_ARRAYS = "masses", "forces", "frictions", "exponents", "bands", "links", "anchors"
# A file may hold no more positions, since the elimination is unrolled over them.
_MOST_POSITIONS = 32


class MechanicalField(AbstractKind):
    """Lagrange's equations, whose energy changes only by friction and applied forces.

    Attributes:
        coordinates: Where `z` has the positions, and where their velocities.
        factors: Those in `position' = factor · velocity`.
        known: The coefficients that are not estimated. One of them sets the unit of
            mass, which motion cannot show.
        free: Which coefficient each parameter is.
    """

    name = "mechanical"
    mechanism: Mechanism
    coordinates: Int[Numbers, "2 positions"]
    factors: Float[Numbers, " positions"]
    known: Coefficients
    free: Int[Numbers, " parameters"]
    parameters: Float[Numbers, " parameters"]  # pyright: ignore[reportIncompatibleVariableOverride]

    def __call__(
        self, w: Arguments, xp: ModuleType = np
    ) -> Float[Numbers, "samples latent"]:
        x, v = _split(self, w, xp)
        c = xp.asarray(coefficients(self, xp), w.dtype)
        a = accelerations(self.mechanism, c, forces(self.mechanism, x, v, xp), xp)
        rates = xp.concatenate([v, a / xp.asarray(self.factors, w.dtype)[:, None]])
        return rates[xp.argsort(self.coordinates.ravel())].T

    def sensitivity(
        self, w: Arguments, matrix: Float[np.ndarray, "samples rows latent"]
    ) -> Float[np.ndarray, "samples rows parameters"]:
        m, c = self.mechanism, coefficients(self)
        f = forces(m, *_split(self, w, np))
        slopes = responses(m, c, f, accelerations(m, c, f))[self.free]
        left = matrix.take(self.coordinates[1], axis=2) / np.asarray(self.factors)
        return left @ np.ascontiguousarray(slopes.T)

    @property
    def has_network(self) -> bool:
        """Whether a network adds to the potential or the friction."""
        m = self.mechanism
        return bool(np.any(m.bands)) or any(a.family == Step() for a in m.terms.atoms)

    def describe(self) -> str:
        m, names = (
            self.mechanism,
            {VISCOUS: "linear", QUADRATIC: "quadratic", DRY: "dry"},
        )
        units = np.any(np.asarray(m.bands), axis=1)
        laws = [
            word for p, word in names.items() if p in np.asarray(m.exponents)[~units]
        ]
        parts = ["rigid links"] * bool(len(m.links))
        parts += ["applied forces"] * bool(len(m.forces))
        parts += ["a network in its potential"] * any(
            a.family == Step() for a in m.terms.atoms
        )
        parts += [f"{_listed(laws)} friction"] * bool(laws)
        parts += ["a network for friction"] * bool(units.any())
        parts += ["no friction"] * (len(units) == 0)
        return f"a mechanical system with {_listed(parts)}"

    def equations(self, frame: Frame, covariance: Covariance) -> list[Expr] | None:
        from ._equations import equations

        return None if self.has_network else equations(self, frame, covariance)

    def summary(self, frame: Frame, covariance: Covariance) -> Summary:
        from ._equations import summary

        return summary(self, frame, covariance)

    def document(self, left_out: list[Callable]) -> Document:
        return {
            "terms": write_terms(self.mechanism.terms),
            **arrays(self.mechanism, *_ARRAYS),
            **arrays(self, "coordinates", "factors", "known", "free", "parameters"),
        }

    @classmethod
    def restore(
        cls, node: Node, latent: int, inputs: int, external: Function | None
    ) -> "MechanicalField":
        size = latent // 2
        coordinates = node["coordinates"].indices(2, size, below=latent)
        node["coordinates"].require(
            len(np.unique(coordinates)) == latent and size <= _MOST_POSITIONS,
            f"each coordinate once, of up to {2 * _MOST_POSITIONS}",
        )
        terms = read_terms(node["terms"], size + inputs)
        masses = node["masses"].array(None, size, size)
        applied = node["forces"].array(None, size)
        node["masses"].require(
            0 < len(masses) <= len(terms) - len(applied),
            "one or more, each with a term",
        )
        frictions = node["frictions"].array(None, 2, size)
        exponents = node["exponents"].array(len(frictions))
        node["exponents"].require(
            np.isin(exponents, (DRY, VISCOUS, QUADRATIC)).all(), "-1, 0 or 1"
        )
        links = node["links"].array(None, 2, size)
        node["links"].require(len(links) < size, "fewer than the positions")
        anchors = node["anchors"].array(len(links), 2)
        bands = node["bands"].array(len(frictions), 2)
        m = Mechanism(
            terms, masses, applied, frictions, exponents, bands, links, anchors
        )
        factors = node["factors"].array(size)
        node["factors"].require(factors.all(), "other than zero")
        free = node["free"].indices(None, below=len(m))
        node["free"].require(len(np.unique(free)) == len(free), "distinct")
        known, parameters = node["known"].array(len(m)), node["parameters"]
        return cls(
            mechanism=m,
            coordinates=coordinates,
            factors=factors,
            known=known,
            free=free,
            parameters=parameters.array(len(free)),
        )


def coefficients(field: MechanicalField, xp: ModuleType = np) -> Coefficients:
    """The coefficient of every term.

    The estimator, in NumPy, must see friction go negative to learn that there is none.
    In JAX, where parameters are drawn at random and fine-tuned, it stops at zero.
    """
    if xp is np:
        c = np.array(field.known, float)
        c[field.free] += field.parameters
        return c
    c = jnp.asarray(field.known).at[field.free].add(field.parameters)
    friction = field.mechanism.parts[-1]
    return c.at[friction].set(jnp.maximum(c[friction], 0))


def flows(
    field: MechanicalField, w: Float[np.ndarray, "samples arguments"]
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """The energies, the least potential, each friction's loss, each force's power."""
    m, c, (x, v) = field.mechanism, coefficients(field), _split(field, w, np)
    mass, potential, force, friction = m.parts
    values = term_values(m.terms, x).T
    kinetic = np.einsum("ijs,is,js->s", mass_matrices(m, c, values[mass]), v, v) / 2
    stored = c[potential] @ values[potential]
    powers = np.einsum("k,kis,is->ks", c, forces(m, x, v).each, v)
    return (
        kinetic + stored,
        float(stored.min()),
        -powers[friction],
        powers[force],
    )


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _split(
    field: MechanicalField, w: Arguments, xp: ModuleType
) -> tuple[Float[Numbers, "samples _"], Vectors]:
    """The positions with the inputs, and the positions' rates."""
    (positions, velocities), columns = field.coordinates, xp.asarray(w).T
    x = xp.concatenate([columns[positions], columns[2 * len(positions) :]]).T
    return x, columns[velocities] * xp.asarray(field.factors, w.dtype)[:, None]
