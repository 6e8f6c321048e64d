"""Compiling and differentiating `solve`, against a plain `diffeqsolve`."""

import functools
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import conserve

from .report import Spread, Table, ratio
from .timing import in_turns, timed

WIDTH, TOLERANCE = 32, 1e-6

State = Float[Array, " state"]
Times = Float[Array, " times"]
States = Float[Array, "times state"]


class Field(eqx.Module):
    """Two oscillators, coupled by a network."""

    mlp: eqx.nn.MLP

    def __call__(self, t: Array, y: State, args: None) -> State:
        return jnp.concatenate([y[2:], -y[:2]]) + self.mlp(y)


def energy(y: State) -> Float[Array, ""]:
    return y @ y / 2


def plain(field: Callable, invariant: Callable, ts: Times, y0: State) -> States:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        ts[0],
        ts[-1],
        (ts[-1] - ts[0]) / 1000,  # As in `solve`; choosing one would compile more.
        y0,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE),
    )
    assert solution.ys is not None
    return solution.ys


def by_hand(field: Callable, invariant: Callable, ts: Times, y0: State) -> States:
    def tangent(t: Array, y: State, args: None) -> State:
        f, g = field(t, y, args), jax.grad(lambda y: invariant(y).sum())(y)
        return f - g * (g @ f) / (g @ g)

    return plain(tangent, invariant, ts, y0)


def projected(field: Callable, invariant: Callable, ts: Times, y0: State) -> States:
    return conserve.solve(
        field, ts, y0, invariants=invariant, rtol=TOLERANCE, atol=TOLERANCE
    )


METHODS = {"`diffeqsolve`": plain, "projected by hand": by_hand, "`solve`": projected}


def problem() -> tuple[Field, Callable, Times, State]:
    mlp = eqx.nn.MLP(4, 4, WIDTH, 2, jnp.tanh, key=jax.random.key(0))
    return Field(mlp), energy, jnp.linspace(0, 10, 51), jnp.array([1, -0.5, 0.3, 0.8])


def program(method: Callable, gradient: bool) -> Callable:
    """The states, or their mean square's gradient in the field."""
    loss = lambda *arguments: jnp.mean(method(*arguments)[..., 0] ** 2)
    return eqx.filter_jit(eqx.filter_grad(loss) if gradient else method)


def kernels(compiled: Callable) -> int:
    """The fusions of a program, for each of which XLA generates code."""
    return compiled.compiled.as_text().count(" fusion(")  # pyright: ignore[reportFunctionMemberAccess]


def _rows(gradient: bool, repeats: int) -> list[dict[str, object]]:
    arguments, seconds, programs = problem(), {name: [] for name in METHODS}, {}
    for _ in range(repeats):
        for name, method in METHODS.items():
            jax.clear_caches()
            eqx.clear_caches()
            lower = program(method, gradient).lower  # pyright: ignore[reportFunctionMemberAccess]
            built = timed(lambda lower=lower: lower(*arguments).compile())
            programs[name] = built.value
            seconds[name].append(built.seconds)
    calls = {name: functools.partial(f, *arguments) for name, f in programs.items()}
    running = {name: x.seconds for name, x in in_turns(calls, 30 * repeats).items()}
    first = next(iter(METHODS))
    return [
        {
            "program": "gradient" if gradient else "states",
            "method": name,
            "kernels": str(kernels(programs[name])),
            "compiling": Spread(np.median(seconds[name]), "s"),
            "over the first": ratio(seconds[name], seconds[first]),
            "running": Spread(np.median(running[name]), "ms"),
            "over the first's": Spread(np.median(running[name] / running[first]), "×"),
        }
        for name in METHODS
    ]


def measure(repeats: int, quick: bool) -> list[Table]:
    # What is imported or built on first use would count against the first method.
    jax.block_until_ready(program(projected, False)(*problem()))
    repeats = 1 if quick else repeats
    note = (
        f"Four states, a network with two layers of {WIDTH}, and a quadratic "
        f"invariant. Tsit5 with tolerances of {TOLERANCE:g}, saving 51 times. "
        "Compiling includes tracing. By hand only the field is projected, and `solve` "
        "also returns the steps and the saved states to the level set."
    )
    rows = [*_rows(False, repeats), *_rows(True, repeats)]
    return [Table("A projected solve, against a plain one", rows, note)]
