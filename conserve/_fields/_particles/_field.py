"""The field of particles, or of point vortices."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from jaxtyping import Float, Int

from ..._document import Document, Node
from ..._estimate._field import Arguments, Numbers
from ..._terms import Expr
from ..._terms._bodies import (
    Positions,
    Potential,
    outer_terms,
    pair_pulls,
    scaled_positions,
    separations,
)
from ..._terms._formula import supported
from .._codec import Function, arrays
from .._kind import AbstractKind, Covariance, Frame, Summary
from .._sums_codec import read_potential, write_potential
from ._text import energy_text, mass_table


class ParticleField(AbstractKind):
    """`m r'' = -∇H`; or for point vortices, `m r'` is that turned by a right angle.

    Attributes:
        parameters: Those of `potential`, in the user's units.
        scale: With `time`, the units of its arguments.
        order: Where each column is among the positions, and then the velocities.
    """

    name = "particles"
    potential: Potential
    parameters: Float[Numbers, " parameters"]  # pyright: ignore[reportIncompatibleVariableOverride]
    scale: Float[Numbers, " state"]
    time: Float[Numbers, ""]
    order: Int[Numbers, " state"]

    def __call__(
        self, w: Arguments, xp: ModuleType = np
    ) -> Float[Numbers, "samples latent"]:
        potential = self.potential
        scale, time, length, parameters = (
            xp.asarray(x, w.dtype)
            for x in (self.scale, self.time, potential.length, self.parameters)
        )
        y, parts = w * scale, potential.split(parameters)
        r = scaled_positions(potential, y, xp)
        d, square = separations(r, xp)
        pull = xp.zeros_like(square)
        for j, term in enumerate(pair_pulls(potential, square, xp)):
            pull += parts.pair[j] * parts.strengths * term
        rates = parts.ratios * (pull[:, None] * d).sum(axis=-1)
        for j, (_, term) in enumerate(outer_terms(potential, r, xp)):
            rates += (
                parts.outer[j]
                * term
                * (1 if potential.outer[j].by_mass else parts.ratios)
            )
        rates = rates / length
        if potential.velocities is None:
            rates = turned(rates, xp)
        else:
            rates = xp.concatenate([y[:, potential.velocities], rates], axis=1)
        return rates.reshape(w.shape)[:, self.order] * (time / scale)

    def equations(self, frame: Frame, covariance: Covariance) -> list[Expr] | None:
        import sympy

        potential, y = self.potential, np.array(frame.symbols, object)
        if len(potential.steps):
            return None
        r, count = y[potential.positions], len(potential.labels)
        shown = np.append(np.ones(2 * count), potential.units())
        pairs = zip(
            self.parameters * shown, np.sqrt(np.diag(covariance)) * shown, strict=True
        )
        parts = potential.split(np.array([supported(*map(float, x)) for x in pairs]))
        pull = lambda d, p: d * (-(p or 1) * np.sum(d**2) ** sympy.Rational(p - 2, 2))
        rates = np.empty(r.shape, object)
        for i, ratio in enumerate(parts.ratios):
            terms = [
                pull(r[:, i] - r[:, j], power) * (ratio * strength * c)
                for j, strength in enumerate(parts.strengths)
                for power, c in zip(potential.powers, parts.pair, strict=True)
                if j != i
            ]
            for (axis, p, by_mass), c in zip(potential.outer, parts.outer, strict=True):
                along = (np.arange(len(r)) == axis).astype(int)
                term = (
                    pull(r[:, i], p)
                    if axis is None
                    else -p * r[:, i] ** (p - 1) * along
                )
                terms.append(term * (c if by_mass else c * ratio))
            rates[:, i] = [sympy.Add(*(x[a] for x in terms)) for a in range(len(r))]
        if potential.velocities is None:
            return list(turned(rates[None], np).ravel()[self.order])
        return list(np.append(y[potential.velocities], rates)[self.order])

    def summary(self, frame: Frame, covariance: Covariance) -> Summary:
        potential, parameters = self.potential, np.asarray(self.parameters)
        motion = "m_i r_i'' = −∂H/∂r_i"
        if potential.velocities is None:
            motion = "m_i x_i' = ∂H/∂y_i, m_i y_i' = −∂H/∂x_i"
        errors = np.sqrt(np.diag(covariance))
        energy = energy_text(potential, parameters, errors, not len(potential.steps))
        table = mass_table(potential, parameters, errors)
        return Summary([f"{motion}, with H = {energy}", *table], None)

    def describe(self) -> str:
        kind = "a network for a" if len(self.potential.steps) else "one"
        return (
            f"{len(self.potential.labels)} bodies, with {kind} potential between pairs"
        )

    def document(self, left_out: list[Callable]) -> Document:
        return {
            "potential": write_potential(self.potential),
            **arrays(self, "parameters", "scale", "time"),
        }

    @classmethod
    def restore(
        cls, node: Node, latent: int, inputs: int, external: Function | None
    ) -> "ParticleField":
        node["kind"].require(not inputs, "a kind that takes inputs")
        potential, parameters = read_potential(node, latent)
        return cls(
            potential=potential,
            parameters=parameters,
            scale=node["scale"].positive(latent),
            time=node["time"].positive(),
            order=np.argsort(columns_of(potential), axis=None),
        )


def columns_of(potential: Potential) -> Int[np.ndarray, "kinds axes bodies"]:
    """The columns of the positions, and those of any velocities."""
    both = potential.positions, potential.velocities
    return np.stack([x for x in both if x is not None])


def turned(vectors: Positions, xp: ModuleType) -> Positions:
    """Plane vectors, turned anticlockwise by a right angle."""
    return xp.stack([-vectors[:, 1], vectors[:, 0]], axis=1)
