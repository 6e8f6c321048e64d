"""A small neural ODE by `calibrate` and by Adam, in the same CPU time."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array

import conserve
import systems
from conserve._estimate._modules import ModuleModel

from ..benchmark.machine import peak_memory
from ..tables import table
from ..workers import in_parallel
from . import trials
from .trials import Outcome, Trial

SYSTEMS = ("spring", "pendulum", "lotka-volterra", "rigid-body")
# The rate through the solver, its window, and its share of the time. `--tune` compares
# these on seed 5, and the first did best.
RECIPES = (
    (3e-3, 10, 0.8),
    (1e-3, 10, 0.8),
    (1e-2, 10, 0.8),
    (3e-3, 25, 0.8),
    (3e-3, 5, 0.8),
)


class Network(eqx.Module):
    """Two hidden layers of SiLU units."""

    mlp: eqx.nn.MLP

    def __init__(self, size: int, seed: int, width: int = 16) -> None:
        self.mlp = eqx.nn.MLP(
            size, size, width, 2, jax.nn.silu, key=jax.random.key(seed)
        )

    def __call__(self, t: Array, y: Array, args: None) -> Array:
        return self.mlp(y)


def state_error(network: Network, system: systems.System, seed: int) -> float:
    """The mean squared error of ten new runs, which SciPy solves."""
    *hidden, last = [
        (np.asarray(x.weight, float), np.asarray(x.bias, float))
        for x in network.mlp.layers
    ]

    def field(y: np.ndarray) -> np.ndarray:
        for weight, bias in hidden:
            y = y @ weight.T + bias
            y = y * (1 + np.tanh(y / 2)) / 2
        return y @ last[0].T + last[1]

    ts, true = system.test(seed)
    ys = dataclasses.replace(system, field=field).integrate(ts, true[:, 0])
    return float(np.mean((ys - true) ** 2))


def gauss_newton(name: str, seed: int) -> Outcome:
    system = systems.COUNTING[name]
    data = system.observe(seed, derivatives=False)
    network, start = Network(data.state_size, seed), time.process_time()
    fitted = conserve.calibrate(network, data, key=jax.random.key(seed))
    seconds = time.process_time() - start
    return {"seconds": seconds, "mse": state_error(fitted.field, system, seed)}  # pyright: ignore[reportArgumentType]


def adam(name: str, seed: int, seconds: float, recipe: int) -> Outcome:
    """Both stages, with as many steps as fill `seconds`. Compiling is not counted."""
    system, key = systems.COUNTING[name], jax.random.key(seed)
    data, (rate, window, share) = (
        system.observe(seed, derivatives=False),
        RECIPES[recipe],
    )
    network, options = Network(data.state_size, seed), {"key": key, "progress": False}
    first = functools.partial(conserve.train_field, data=data, **options)
    options |= {"window": window, "free_starts": True, "check": False}
    second = functools.partial(conserve.train_through_solver, data=data, **options)
    network, a = _fill(first, network, 1e-2, (1 - share) * seconds, 5000)
    network, b = _fill(second, network, rate, share * seconds, 250)
    return {"seconds": a + b, "mse": state_error(network, system, seed)}


def _fill(
    stage: Callable, network: Network, rate: float, seconds: float, few: int
) -> tuple[Network, float]:
    """Train for about `seconds`, at a pace that is measured on `few` steps."""

    def train(
        optimiser: optax.GradientTransformation, steps: int
    ) -> tuple[Network, float]:
        start = time.process_time()
        trained, _ = stage(network, optimiser=optimiser, steps=steps)
        return trained, time.process_time() - start

    probe = optax.adam(rate)
    steps = int(seconds * few / [train(probe, few)[1] for _ in range(2)][1])
    return train(optax.adam(optax.cosine_decay_schedule(rate, steps)), steps)


def scaling(samples: int) -> Outcome:
    """Three steps of each stage with 400 weights, on pendulums of 100 samples."""
    system = dataclasses.replace(systems.COUNTING["pendulum"], n_runs=samples // 100)
    data, network = system.observe(0, derivatives=False), Network(2, 0, width=18)
    calls, linearise = [], ModuleModel.linearise
    counted = lambda *x, **options: calls.append(None) or linearise(*x, **options)
    start = time.process_time()
    with (
        mock.patch.object(ModuleModel, "linearise", counted),
        warnings.catch_warnings(action="ignore"),
    ):
        conserve.calibrate(network, data, key=jax.random.key(0), max_steps=3)
    peak = peak_memory() / 1e9
    return {
        "seconds": time.process_time() - start,
        "steps": len(calls),
        "gigabytes": peak,
    }


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("gauss_newton", __doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tune", action="store_true", help="compare Adam's recipes")
    parser.add_argument("--scaling", action="store_true", help="measure only that")
    options = parser.parse_args(arguments)
    call = lambda part, *given: Trial(f"experiments.suites.gauss_newton:{part}", given)
    if options.scaling:
        rows = [["samples", "linearisations", "CPU seconds for each", "peak GB"]]
        for samples in (10_000, 100_000):
            # A process for each, as the peak is the process's.
            ((_, x),) = in_parallel(scaling, [(samples,)], 1)
            rows.append(
                [
                    f"{samples:,}",
                    x["steps"],
                    f"{x['seconds'] / x['steps']:.1f}",
                    f"{x['gigabytes']:.1f}",
                ]
            )
        return trials.publish(
            table("434 weights and two states", rows), "scaling", options
        )
    if options.tune:
        wanted = [call("adam", "pendulum", 5, 15.0, i) for i in range(len(RECIPES))]
        done = trials.outcomes(wanted, options)
        rows = [
            ["recipe", "error"],
            *(
                [x, f"{done[t]['mse']:.2g}"]
                for x, t in zip(RECIPES, wanted, strict=True)
            ),
        ]
        return trials.publish(table("Adam on the pendulum", rows), "tuning", options)
    cases = [(name, seed) for name in SYSTEMS for seed in range(options.seeds)]
    ours = trials.outcomes([call("gauss_newton", *case) for case in cases], options)
    ours = {case: ours[call("gauss_newton", *case)] for case in cases}
    wanted = {
        case: call("adam", *case, round(x["seconds"], 1), 0) for case, x in ours.items()
    }
    done = trials.outcomes(list(wanted.values()), options)
    theirs = {case: done[trial] for case, trial in wanted.items()}
    rows = [["system", "calibrate", "CPU seconds", "Adam", "CPU seconds", "ratio"]]
    for name in SYSTEMS:
        a, s, b, t = (
            np.mean([x[key] for case, x in side.items() if case[0] == name])
            for side in (ours, theirs)
            for key in ("mse", "seconds")
        )
        rows.append(
            [name, f"{a:.1e}", f"{s:.0f}", f"{b:.1e}", f"{t:.0f}", f"{b / a:.1f}"]
        )
    title = f"Mean squared error of the state, over {options.seeds} seeds"
    trials.publish(table(title, rows), "gauss_newton", options)


if __name__ == "__main__":
    main()
