"""The dynamics before any invariant is enforced, and the data held out to judge it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._data._noise import Measured
from .._data._trajectories import Samples
from .._discover import generator
from .._terms._terms import Expansion
from ._coordinates import Coordinates, bend, choose_coordinates, encoded, standardised
from ._dynamics import LatentField, StandardField
from ._features import PaddedPath
from ._held_out import Errors, HeldOut, errors, hold_out, select, split
from ._model import projected
from ._network import Training, train_network
from ._path import PathFit, fit_path, follow


@dataclasses.dataclass(frozen=True)
class Draft:
    """An unprojected field, and what it was made from.

    Attributes:
        samples: All the data, in latent coordinates.
        denoised: `held_out`, but starting from estimates of the true states if the
            field is good enough to give them. Comparisons are then far sharper.
    """

    measured: Measured
    coordinates: Coordinates
    samples: Samples
    fitted: PathFit
    field: LatentField
    held_out: HeldOut | None
    denoised: HeldOut | None
    training: Training

    @staticmethod
    def learn(
        measured: Measured,
        potentials: Callable | None,
        latent_size: int | None,
        training: Training,
        key: PRNGKeyArray,
    ) -> "Draft":
        """Fit the path, and a network if that leaves more than noise and it helps."""
        host_key, bend_key, network_key = jax.random.split(key, 3)
        rng, effort, mesh = generator(host_key), training.effort, training.mesh
        coordinates = choose_coordinates(measured, latent_size, mesh)
        units, latent, reduced = coordinates
        xs = standardised(measured.samples, units)
        held, description = split(xs, rng)
        if reduced and latent_size is not None:
            latent = bend(latent, select(xs, ~held), bend_key, training)
            coordinates = coordinates._replace(latent=latent)
        samples = encoded(xs, coordinates)
        seen = select(samples, ~held)
        standard = (
            None if potentials is None or reduced else units.standardise(potentials)
        )
        fitted = fit_path(seen, standard, latent.decoder, reduced, effort, mesh, rng)

        held_out = denoised = hold_out(select(xs, held), description)
        if held_out and fitted.exact and not reduced:
            states = follow(
                fitted, select(samples, held), effort, mesh, adapt=False
            ).states
            denoised = held_out._replace(
                starts=states[held_out.rows] @ latent.decoder.T
            )
        field = LatentField(fitted.path)
        draft = Draft(
            measured, coordinates, samples, fitted, field, held_out, denoised, training
        )
        if fitted.exact:
            return draft
        field = train_network(fitted, seen, network_key, training)
        richer = dataclasses.replace(draft, field=field)
        after, before = richer.errors(None, 0.0), draft.errors(None, 0.0)
        return (
            richer
            if not (after and before) or after.against(before)[0] < -0.03
            else draft
        )

    @property
    def dynamics(self) -> StandardField:
        """What the components do not resolve decays as fast as any of them."""
        rate = np.median(self.fitted.rates) * self.coordinates.reduced
        return StandardField(
            self.coordinates.latent, self.field, self.measured.moving * rate
        )

    def errors(
        self, invariants: Callable | None, damping: float, denoised: bool = False
    ) -> Errors | None:
        """The held-out errors with `invariants` enforced, if anything is held out."""
        held_out = self.denoised if denoised else self.held_out
        if invariants is not None:
            invariants = self.coordinates.units.standardise(invariants)
        if isinstance(invariants, Expansion):
            invariants = invariants.padded()
        field = eqx.tree_at(
            lambda d: d.field.path, self.dynamics, replace_fn=PaddedPath
        )
        return held_out and errors(projected(field, invariants, damping), held_out)

    def on_all_data(self) -> "Draft":
        """With the path fitted to held-out runs too, unless a network rests on it."""
        if self.field.network is not None or self.held_out is None:
            return self
        effort, mesh = self.training.effort, self.training.mesh
        fitted = follow(self.fitted, self.samples, effort, mesh, adapt=True)
        return dataclasses.replace(self, fitted=fitted, field=LatentField(fitted.path))
