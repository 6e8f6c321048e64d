"""The field and the solver, projected as the arguments of `solve` ask."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._field import ProjectedField
from ._options import is_bounded
from ._solver import ProjectedSolver, find_projected
from ._types import Invariants, Rate, Solver, VectorField


def compose(
    field: VectorField,
    solver: Solver,
    invariants: Invariants | None,
    rate: Rate | None,
    lower: PyTree,
    upper: PyTree,
) -> tuple[VectorField, Solver]:
    """A projected field gets a projected solver, with the same bounds."""
    projected = find_projected(solver)
    field = _with_invariants(field, projected, invariants, rate)
    if lower is not None or upper is not None:
        if is_bounded(field) or is_bounded(projected):
            raise ValueError(
                "The field or the solver already has bounds. Leave `lower` and `upper` "
                "out, or give them here alone."
            )
        if isinstance(field, ProjectedField):
            field = dataclasses.replace(field, lower=lower, upper=upper)
        elif projected is None:
            field = ProjectedField(field, _no_invariants, lower=lower, upper=upper)
    if isinstance(field, ProjectedField):
        lower, upper = field.lower, field.upper
        if projected is None:
            return field, ProjectedSolver(
                solver,
                field.invariants,
                rate=field.rate,
                damping=field.damping,
                scale=field.scale,
                with_args=field.with_args,
                with_time=field.with_time,
                lower=lower,
                upper=upper,
            )
        if field.rate is not None and projected.rate is None:
            raise ValueError(
                "The field has a `rate`, but the solver would hold the level fixed. "
                "Give the `ProjectedSolver` a `rate` too."
            )
    if projected is None or is_bounded(projected):
        return field, solver
    bounded = dataclasses.replace(projected, lower=lower, upper=upper)
    return field, eqx.tree_at(find_projected, solver, bounded)


def _with_invariants(
    field: VectorField,
    projected: ProjectedSolver | None,
    invariants: Invariants | None,
    rate: Rate | None,
) -> VectorField:
    if rate is not None and (invariants is None or isinstance(field, ProjectedField)):
        raise ValueError(
            "`rate` goes with `invariants` and a plain field. Otherwise pass it to the "
            "`ProjectedField` or `ProjectedSolver` that holds the invariants."
        )
    if invariants is None:
        return field
    if projected is not None or (
        isinstance(field, ProjectedField) and invariants is not field.invariants
    ):
        raise ValueError(
            "The field or the solver already has invariants. Leave `invariants` out, "
            "and return all of them from that one function."
        )
    if isinstance(field, ProjectedField):
        return field
    return ProjectedField(field, invariants, rate=rate)


def _no_invariants(y: PyTree) -> Array:
    return jnp.zeros(0)
