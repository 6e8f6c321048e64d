"""Bobs on links, in the links' angles.

A bob's two columns are observations of one angle. What lies along the link is noise,
or the distortion of a lens or of a swing out of the plane, and no field explains it.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._estimate import AbstractField, Problem
from ..._estimate._field import Arguments, Numbers
from ._links import Link

States = Float[np.ndarray, "samples latent"]
Angles = Float[np.ndarray, "samples angles_and_rates"]


class Joints(NamedTuple):
    """The links are the complex numbers `exp(iθ) = arms @ z + anchors`.

    Their rates are `rates @ z`. The estimator sees `(θ - centre, θ') / spread`.

    Attributes:
        inverse: Gives `z` from the real and imaginary parts of those, less the anchors.
        positions: The coordinates of `z` that are positions.
    """

    arms: Complex[np.ndarray, "links latent"]
    rates: Complex[np.ndarray, "links latent"]
    anchors: Complex[np.ndarray, " links"]
    inverse: Float[np.ndarray, "latent latent"]
    positions: Int[np.ndarray, " positions"]
    centre: Float[np.ndarray, " links"]
    spread: Float[np.ndarray, " links"]

    @staticmethod
    def of(
        links: list[Link],
        coordinates: Int[np.ndarray, "2 positions"],
        factors: Float[np.ndarray, " positions"],
        guess: States,
    ) -> "Joints":
        """Those of `links`, scaled by their angles in a `guess` of the states."""
        weight = np.array([[1, 1j] @ link.weight for link in links])
        anchors = np.array([[1, 1j] @ link.bias for link in links])
        pick = np.eye(coordinates.size)
        arms, rates = (
            weight @ pick[coordinates[0]],
            weight * factors @ pick[coordinates[1]],
        )
        both = np.vstack([arms, rates])
        e = guess @ arms.T + anchors
        centre = np.angle(e.mean(axis=0))
        spread = np.angle(e * np.exp(-1j * centre)).std(axis=0)
        inverse = np.linalg.inv(np.vstack([np.real(both), np.imag(both)]))
        return Joints(arms, rates, anchors, inverse, coordinates[0], centre, spread)

    def states(self, angles: Angles) -> States:
        theta, omega = np.split(angles * np.tile(self.spread, 2), 2, axis=1)
        e = np.exp(1j * (theta + self.centre))
        both = np.hstack([e - self.anchors, 1j * omega * e])
        return np.hstack([np.real(both), np.imag(both)]) @ self.inverse.T

    def angles(self, z: States) -> Angles:
        """Within half a turn of the `centre`. A gap spreads only as far as it must."""
        e, rate = _apply(self.arms, z) + self.anchors, _apply(self.rates, z)
        theta = np.angle(e * np.exp(-1j * self.centre))
        omega = np.imag(rate * np.exp(-1j * (theta + self.centre)))
        return np.hstack([theta, omega]) / np.tile(self.spread, 2)

    def on_links(self, problem: Problem) -> Problem:
        """With each bob moved along its link, to the link's length."""
        ys, angles = problem.samples.ys.copy(), self.angles(problem.samples.ys)
        lost = np.isnan(ys[:, self.positions]).any(axis=1, keepdims=True)
        moved = self.states(np.nan_to_num(angles))[:, self.positions]
        ys[:, self.positions] = np.where(lost, np.nan, moved)
        return problem._replace(samples=problem.samples._replace(ys=ys))

    def posed(self, problem: Problem) -> Problem:
        """`problem` in the angles, which are unwrapped."""
        count, turn = len(self.centre), 2 * np.pi / self.spread
        guess, ys = self.angles(problem.guess), self.angles(problem.samples.ys)
        for run in np.split(guess, problem.samples.starts[1:-1]):
            run[:, :count] = (
                np.unwrap(run[:, :count] * self.spread, axis=0) / self.spread
            )
        ys[:, :count] += turn * np.round((guess - ys)[:, :count] / turn)
        across = np.exp(-1j * (self.centre + self.spread * guess[:, :count]))[..., None]
        slopes = np.hstack([np.imag(across * x) for x in (self.arms, self.rates)])
        variance = np.einsum("saz,sz->sa", slopes**2, problem.variance)
        return problem._replace(
            samples=problem.samples._replace(ys=ys, dys=None),
            guess=guess,
            variance=variance / np.tile(self.spread, 2) ** 2,
            derivative_variance=None,
            velocities=tuple((i, count + i, 1.0) for i in range(count))
            * bool(problem.velocities),
        )


class InAngles(AbstractField):
    """A field of the bobs' coordinates, as one of the angles: `θ'' = Im(e'' / e)`."""

    field: AbstractField
    joints: Joints
    parameters: Float[Numbers, " parameters"]  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def inner(self) -> AbstractField:
        """The field of the bobs, with these parameters."""
        return self.field.with_parameters(self.parameters)

    def __call__(
        self, w: Arguments, xp: ModuleType = np
    ) -> Float[Numbers, "samples latent"]:
        count, (inner, slopes) = len(self.joints.centre), self._chain(w)
        accelerations = np.einsum("saz,sz->sa", slopes, self.inner(inner))
        return np.hstack([w[:, count : 2 * count], accelerations])

    def sensitivity(
        self, w: Arguments, matrix: Float[np.ndarray, "samples latent latent"]
    ) -> Float[np.ndarray, "samples latent parameters"]:
        inner, slopes = self._chain(w)
        return self.inner.sensitivity(inner, matrix[..., slopes.shape[1] :] @ slopes)

    def _chain(self, w: Arguments) -> tuple[np.ndarray, np.ndarray]:
        """The inner field's arguments, and the map from its rates to `θ''`."""
        j, w = self.joints, np.asarray(w)
        angles, inputs = np.split(w, [2 * len(j.centre)], axis=1)
        across = np.exp(-1j * (j.centre + j.spread * angles[:, : len(j.centre)]))
        slopes = np.imag((across / j.spread)[..., None] * j.rates)
        return np.hstack([j.states(angles), inputs]), slopes


def _apply(matrix: np.ndarray, z: States) -> np.ndarray:
    gaps = np.isnan(z) @ (matrix != 0).T
    return np.where(gaps, np.nan, np.nan_to_num(z) @ matrix.T)
