"""Models whose numbers changed after `fit`, so that its report no longer holds."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np

from .._devices import digest
from .._discover import describe
from .._projection._field import ProjectedField
from .._terms import Expansion
from .._terms._formula import formula
from ._arguments import Model
from ._dynamics import Dynamics, UserField
from ._report import NO_FORMULA, Report
from ._rollouts import is_traced

Tree = TypeVar("Tree")


def on_host(tree: Tree) -> Tree:
    """`tree` with NumPy arrays, as it was before it passed through JAX."""
    return jax.device_get(tree)


def fingerprint(model: Model) -> str:
    """A hash of the model's numbers, which a mere cast to float32 does not change."""
    leaves = jax.tree.leaves((model.invariants, model._dynamics, model._units))
    with np.errstate(over="ignore"):
        return digest(
            [np.asarray(x, np.float32) for x in leaves if eqx.is_inexact_array(x)]
        )


def is_tuned(model: Model) -> bool:
    return not is_traced(model) and fingerprint(model) != model._fingerprint


def report(model: Model) -> Report:
    """What can still be said of a model that was fine-tuned."""
    h, laws = on_host(model.invariants), []
    for i, law in enumerate(law for law in model._as_fitted.laws if law.enforced):
        written = law.formula
        if (
            isinstance(h, Expansion)
            and written != NO_FORMULA
            and law.verdict != "given"
        ):
            written = describe(
                formula(h.terms, h.coefficients[i], h.origin, h.scale, model.names)
            )
        laws.append(
            law._replace(
                formula=written, verdict="not tested", reason="the model was fine-tuned"
            )
        )
    return Report(
        tuple(laws), None, "The model was fine-tuned, so its error is not known.", ()
    )


def with_field(model: Model, field: Callable) -> Model:
    """`Model.with_field`."""
    shapes = lambda tree: (
        jax.tree.structure(tree),
        [np.shape(x) for x in jax.tree.leaves(tree)],
    )
    if shapes(field) != shapes(model.field):
        raise ValueError(
            "`field` is not a trained copy of this model's `field`: its parts differ. "
            "Train `model.field` itself, and pass the result."
        )
    h = model.invariants
    if isinstance(field, ProjectedField):
        # Only what training may change is taken, so the rest keeps its float64 digits.
        same = lambda new, old: (
            not eqx.is_inexact_array(old)
            or np.array_equal(np.float32(new), np.float32(old))
        )
        h = jax.tree.map(
            lambda new, old: old if same(new, old) else new, field.invariants, h
        )
        field = field.field
    assert isinstance(field, UserField)
    trained = on_host(field.dynamics.trainable())
    dynamics = eqx.tree_at(Dynamics.trainable, model._dynamics, trained)
    return dataclasses.replace(model, invariants=h, _dynamics=dynamics)
