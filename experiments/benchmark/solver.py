"""Training through the solver and batched rollouts, against torchdiffeq."""

import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import conserve
import systems

from ..paper.recipe import ADAM, Field
from .report import Spread, Table, ratio
from .timing import Series, in_turns

SYSTEM = systems.SYSTEMS["oscillators"]
TOLERANCE = 1e-5
WINDOW, WINDOWS = 10, 32
EVALUATIONS = 100


@eqx.filter_jit
def rollouts(field: Any, ts: Any, y0: Any, tolerance: float) -> tuple[Array, Array]:
    """The states of each run, and its evaluations of the field."""
    solve = functools.partial(
        conserve.solve, solver=diffrax.Dopri5(), rtol=tolerance, atol=tolerance
    )
    solution = jax.vmap(lambda y: solve(field, ts, y, return_solution=True))(y0)
    return solution.ys, 1 + 6 * solution.stats["num_steps"]


def field_only(field: Any) -> Any:
    """`field`, wrapped so that `solve` does not also project its steps."""
    return eqx.Partial(field)


def train_through_solver(
    field: Any,
    ts: np.ndarray,
    ys: np.ndarray,
    *,
    window: int,
    steps: int,
    tolerance: float | None,
) -> np.ndarray:
    """The losses of training on all windows of one run, as `torch_solver` does."""
    controller = diffrax.PIDController(tolerance, tolerance) if tolerance else None
    return conserve.train_through_solver(
        field,
        conserve.Trajectories(ts, ys[None]),
        ADAM,
        check=False,
        key=jax.random.key(0),
        steps=steps,
        batch_size=len(ys) - 1,
        window=window,
        solver=diffrax.Dopri5() if tolerance else diffrax.Midpoint(),
        stepsize_controller=controller,
        progress=False,
    )[1]


@eqx.filter_jit
def _evaluate(field: Any, ys: Array, backward: bool) -> Any:
    """`EVALUATIONS` of the field on a batch, each depending on the last."""
    inner, invariant = field, None
    if isinstance(field, conserve.ProjectedField):
        inner, invariant = field.field, field.invariants

    def advance(field: Any) -> Array:
        f = field if invariant is None else conserve.ProjectedField(field, invariant)
        step = lambda ys, _: (ys + 0.01 * jax.vmap(lambda y: f(0.0, y, None))(ys), None)
        return jax.lax.scan(step, ys, length=EVALUATIONS)[0].sum()

    return eqx.filter_grad(advance)(inner) if backward else advance(inner)


def _fields(data: conserve.Trajectories, steps: int) -> dict[str, Any]:
    """Trained fields, since one with random weights is too easy to solve."""
    keys = jax.random.split(jax.random.key(0), 3)
    options: Any = {"key": keys[0], "steps": steps, "progress": False}
    net = conserve.InvariantNet(4, 1, key=keys[1])
    net, _ = conserve.train_invariant(net, data, ADAM, **options)
    field, _ = conserve.train_field(Field(4, jnp.tanh, keys[2]), data, ADAM, **options)
    return {"plain": field, "projected": conserve.ProjectedField(field, net)}


def _times(series: dict[str, Series], steps: int, evaluations: Any) -> dict[str, Any]:
    ours, theirs = series["ours"].seconds / steps, series["theirs"].seconds / steps
    alone = series["alone"].seconds * evaluations / EVALUATIONS
    return {
        "torchdiffeq": Spread(theirs, "ms"),
        "conserve": Spread(ours, "ms"),
        "compiling": Spread(series["ours"].first.compiling, "s"),
        "speed-up": ratio(theirs, ours),
        "evaluations alone": Spread(alone, "ms"),
        "speed-up if that were all": ratio(theirs, alone),
    }


def _training(
    fields: dict[str, Any], data: conserve.Trajectories, steps: int, repeats: int
) -> list[Table]:
    from . import torch_solver

    run = data.ts[0][: WINDOWS + 1], data.ys[0][: WINDOWS + 1]
    times, checks = [], []
    for name, field in fields.items():
        for method, tolerance in {"midpoint": None, "Dopri5": TOLERANCE}.items():
            options: Any = {"window": WINDOW, "steps": steps, "tolerance": tolerance}
            calls = {
                "ours": functools.partial(train_through_solver, field, *run, **options),
                "theirs": functools.partial(
                    torch_solver.train_through_solver, field, *run, **options
                ),
                "alone": functools.partial(
                    _evaluate, field, jnp.asarray(run[1][:WINDOWS]), True
                ),
            }
            series = in_turns(calls, repeats)
            ours, (theirs, count) = (series[s].first.value for s in ("ours", "theirs"))
            case = {"field": name, "method": method}
            times.append(case | _times(series, steps, count))
            checks.append(
                case
                | {
                    "torchdiffeq's evaluations": Spread(count),
                    "first losses differ by": Spread(abs(ours[0] / theirs[0] - 1)),
                    "torchdiffeq's last loss": Spread(theirs[-1]),
                    "conserve's last loss": Spread(ours[-1]),
                }
            )
    note = (
        f"{steps} steps of Adam on the same {WINDOWS} windows of {WINDOW} samples. "
        "Midpoint takes one step between samples; Dopri5 has tolerances of "
        f"{TOLERANCE:g}. torchdiffeq steps over samples and interpolates, where "
        "conserve stops at each. The evaluations alone are as many as torchdiffeq's, "
        "forward and backward, compiled with no solver around them."
    )
    return [
        Table("A training step through the solver", times, note),
        Table("Both sides train alike", checks, "The difference is relative."),
    ]


def _rollouts(fields: dict[str, Any], count: int, repeats: int) -> list[Table]:
    from . import torch_solver

    ts, y0 = np.linspace(0, 10, 51), SYSTEM.initial(np.random.default_rng(0), count)
    times, checks = [], []
    for name, field in fields.items():
        true = _reference(field, ts, y0[:100])
        error = lambda ys, true=true: Spread(np.abs(ys[:100] - true).max((1, 2)))
        copy, variants = torch_solver.Counted(field), {name: field_only(field)}
        if isinstance(field, conserve.ProjectedField):
            variants["projected, and its steps too"] = field
        for label, variant in variants.items():
            calls = {
                "ours": functools.partial(rollouts, variant, ts, y0, TOLERANCE),
                "theirs": functools.partial(
                    torch_solver.rollouts, copy, ts, y0, TOLERANCE
                ),
                "alone": functools.partial(_evaluate, field, jnp.asarray(y0), False),
            }
            series = in_turns(calls, repeats)
            ours, counts = series["ours"].first.value
            theirs, their_count = series["theirs"].first.value
            times.append({"field": label} | _times(series, 1, int(counts.max())))
            checks.append(
                {
                    "field": label,
                    "torchdiffeq's evaluations": their_count,
                    "conserve's evaluations": Spread(counts),
                    "torchdiffeq's error": error(theirs),
                    "conserve's error": error(ours),
                }
            )
    note = (
        f"Dopri5 with tolerances of {TOLERANCE:g}, saving {len(ts)} times on [0, 10]. "
        "In the last row conserve also returns each step and saved state to the level "
        "set, which torchdiffeq does not. The evaluations alone are those of "
        "conserve's slowest rollout, for which the batch waits."
    )
    control = (
        "torchdiffeq controls one step size by the RMS error of the whole batch, and "
        "conserve one for each rollout. The spread here is over rollouts. The error is "
        "the largest in each of the first 100, against float64 at tolerances of 1e-9."
    )
    return [
        Table(f"{count} batched rollouts", times, note),
        Table("The work and error of the rollouts", checks, control),
    ]


def _reference(field: Any, ts: np.ndarray, y0: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        exact = field_only(field), jnp.array(ts), jnp.array(y0)
        return np.asarray(rollouts(*exact, 1e-9)[0])


def measure(repeats: int, quick: bool) -> list[Table]:
    data = SYSTEM.observe(0)
    fields = _fields(data, 200 if quick else 1000)
    return [
        *_training(fields, data, 5 if quick else 30, repeats + 2),
        *_rollouts(fields, 100 if quick else 1000, repeats + 2),
    ]
