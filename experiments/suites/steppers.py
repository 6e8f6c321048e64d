"""Convolutional steppers: plain, with a penalty on the invariants, and projected."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.integrate import solve_ivp

import conserve

from ..tables import table
from . import trials

METHODS = ("plain", "penalty-1", "penalty-30", "penalty-1000", "projected")
BATCH, WINDOW = 8, 3
RUNS, SAMPLES, ROLLOUTS = 40, 50, 20
# On the training data, as a share of their spread. Without it the plain stepper never
# sees the shortest waves, and amplifies them.
NOISE = 0.01
SHORT, LONG = 100, 1000
# A rollout is bounded while it stays within this many times the data's largest value.
BOUND = 3

State = Float[Array, "channels *sites"]


class System(NamedTuple):
    """A periodic field, and its stepper.

    Attributes:
        invariants: The mean, and a norm. A change in either is a distance per site.
        highest: The highest wavenumber of a start.
        size: The typical size of a start's values.
    """

    rates: Callable[[np.ndarray], np.ndarray]
    invariants: Callable[[State], Float[Array, "2"]]
    shape: tuple[int, ...]
    dt: float
    highest: int
    size: float
    kernel: int
    steps: int


def kdv(u: np.ndarray) -> np.ndarray:
    """u_t = -6 u u_x - u_xxx on a ring of length 32, by the Fourier-Galerkin method."""
    size = u.shape[-1]
    modes = np.arange(size // 2 + 1)
    ik = 2j * np.pi / 32 * modes * (3 * modes < size)
    return np.fft.irfft(-3 * ik * np.fft.rfft(u**2) - ik**3 * np.fft.rfft(u))


def mass_and_norm(u: State) -> Float[Array, "2"]:
    return jnp.stack([u.mean(), jnp.sqrt(jnp.mean(u**2))])


def shallow_water(y: np.ndarray) -> np.ndarray:
    """The surface and velocity over a depth of one, in the vector-invariant form.

    Central differences then keep the mass and the energy.
    """
    eta, u, v = np.moveaxis(y, -3, 0)
    d = lambda f, axis: (np.roll(f, -1, axis) - np.roll(f, 1, axis)) / 2
    head, vorticity = eta + (u**2 + v**2) / 2, d(v, -2) - d(u, -1)
    outflow = d((1 + eta) * u, -2) + d((1 + eta) * v, -1)
    rates = -outflow, vorticity * v - d(head, -2), -vorticity * u - d(head, -1)
    return np.stack(rates, -3)


def mass_and_energy(y: State) -> Float[Array, "2"]:
    eta, u, v = y
    return jnp.stack(
        [eta.mean(), jnp.sqrt(jnp.mean(eta**2 + (1 + eta) * (u**2 + v**2)))]
    )


SYSTEMS = {
    "kdv": System(
        kdv, mass_and_norm, (1, 64), dt=0.1, highest=5, size=0.3, kernel=5, steps=4000
    ),
    "shallow-water": System(
        shallow_water,
        mass_and_energy,
        (3, 16, 16),
        dt=0.5,
        highest=2,
        size=0.05,
        kernel=3,
        steps=1000,
    ),
}


@functools.cache
def simulate(name: str, runs: int, samples: int, seed: int) -> np.ndarray:
    """`(runs, samples, *shape)` states, from smooth random starts."""
    system = SYSTEMS[name]
    rng, axes = np.random.default_rng(seed), tuple(range(2, len(system.shape) + 1))
    waves = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in system.shape[1:]))
    noise = np.fft.fftn(rng.normal(size=(runs, *system.shape)), axes=axes)
    y0 = np.fft.ifftn(
        noise * (np.linalg.norm(waves, axis=0) <= system.highest), axes=axes
    ).real
    y0 *= system.size / y0.std()
    ts = system.dt * np.arange(samples)
    rates = lambda t, y: system.rates(y.reshape(y0.shape)).ravel()
    solution = solve_ivp(
        rates, ts[[0, -1]], y0.ravel(), "DOP853", ts, rtol=1e-7, atol=1e-9
    )
    return solution.y.T.reshape(samples, *y0.shape).swapaxes(0, 1)


class Stepper(eqx.Module):
    """`y` plus three periodic convolutions of it."""

    layers: list[eqx.nn.Conv]
    size: float

    def __init__(self, name: str, key: PRNGKeyArray, width: int = 16) -> None:
        system = SYSTEMS[name]
        self.size = system.size
        channels, *sites = system.shape
        sizes = (channels, width), (width, width), (width, channels)
        options = {"padding": "SAME", "padding_mode": "CIRCULAR"}
        self.layers = [
            eqx.nn.Conv(len(sites), *pair, system.kernel, **options, key=k)  # pyright: ignore[reportArgumentType]
            for pair, k in zip(sizes, jax.random.split(key, 3), strict=True)
        ]

    def __call__(self, y: State) -> State:
        z = y / self.size
        for layer in self.layers[:-1]:
            z = jax.nn.gelu(layer(z))
        return y + self.size / 10 * self.layers[-1](z)


def rollout(step: Callable, y0: State, count: int) -> Float[Array, "count ..."]:
    """The `count` states after `y0`."""
    return jax.lax.scan(lambda y, _: (step(y),) * 2, y0, length=count, unroll=True)[1]


def penalised(
    invariants: Callable,
    weight: Array,
    step: Stepper,
    windows: Array,
    key: PRNGKeyArray,
) -> Float[Array, ""]:
    """The loss of `train_map`, plus the squared change in the invariants."""
    ys = jax.vmap(lambda y0: rollout(step, y0, WINDOW - 1))(windows[:, 0])
    change = (
        jax.vmap(jax.vmap(invariants))(ys)
        - jax.vmap(invariants)(windows[:, 0])[:, None]
    )
    return jnp.mean((ys - windows[:, 1:]) ** 2) + weight * jnp.mean(change**2)


@functools.cache
def _adam(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(1e-2, steps), b2=0.99)


def trial(method: str, name: str, seed: int, effort: float) -> trials.Outcome:
    """Train one stepper, and score it on new starts. A plain one is also projected."""
    system, ys = SYSTEMS[name], simulate(name, RUNS, SAMPLES, 2 * seed)
    ys = ys + NOISE * ys.std() * np.random.default_rng([seed, 1]).normal(size=ys.shape)
    steps = round(effort * system.steps)
    first, second = jax.random.split(jax.random.key(seed))
    project = lambda step: conserve.ProjectedMap(step, system.invariants, throw=False)
    step = Stepper(name, first)
    options = {"key": second, "steps": steps, "batch_size": BATCH, "progress": False}
    if method.startswith("penalty"):
        weight = np.array(float(method.partition("-")[2]))
        windows = np.lib.stride_tricks.sliding_window_view(ys, WINDOW, axis=1)
        windows = np.moveaxis(windows, -1, 2).reshape(-1, WINDOW, *system.shape)
        loss = eqx.Partial(penalised, system.invariants, weight)
        step, _ = conserve.train(step, loss, windows, _adam(steps), **options)
    else:
        data = conserve.Trajectories(system.dt * np.arange(SAMPLES), ys)
        step = project(step) if method == "projected" else step
        step, _ = conserve.train_map(step, data, _adam(steps), window=WINDOW, **options)
    truth = simulate(name, ROLLOUTS, SHORT + 1, 2 * seed + 1)
    bound = BOUND * np.abs(ys).max()
    steppers = {method: step}
    if method == "plain":
        steppers["projected afterwards"] = project(step)
    return {
        label: score(each, system.invariants, truth, bound).tolist()
        for label, each in steppers.items()
    }


def score(
    step: Callable, invariants: Callable, truth: np.ndarray, bound: float
) -> Float[np.ndarray, "rollouts 3"]:
    """Each rollout's relative error and drift, and whether it stays bounded."""
    ys, mean = jnp.asarray(truth[:, 0]), lambda x: x.reshape(len(x), -1).mean(1)
    first, squares, bounded = _each(invariants, ys), 0.0, True
    with np.errstate(over="ignore", invalid="ignore"):
        for i in range(1, LONG + 1):
            ys = _each(step, ys)
            bounded &= mean(np.abs(np.asarray(ys)) <= bound) == 1
            if i <= SHORT:
                squares += mean((np.asarray(ys) - truth[:, i]) ** 2) / SHORT
    drift = np.abs(_each(invariants, ys) - first).max(1) / first[:, 1]
    scores = np.column_stack([np.sqrt(squares / mean(truth**2)), drift, bounded])
    return np.where(np.isnan(scores), np.inf, scores)


@eqx.filter_jit
def _each(function: Callable, ys: Array) -> Array:
    return jax.vmap(function)(ys)


def _cells(label: str, seeds: Sequence[trials.Outcome]) -> list[str]:
    # A trial that raised counts as the worst possible.
    worst = [[np.inf, np.inf, 0]] * ROLLOUTS
    error, drift, bounded = np.array([x.get(label, worst) for x in seeds]).transpose(
        2, 0, 1
    )
    errors = np.median(error, axis=1)
    cells = (
        f"{np.median(errors):.2g} ({errors.min():.2g} to {errors.max():.2g})",
        f"{np.median(drift):.1g}",
        f"{bounded.sum():.0f} of {bounded.size}",
    )
    return [cell.replace("inf", "∞") for cell in cells]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("steppers", __doc__, METHODS)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3))
    parser.add_argument("--effort", type=float, default=1.0, help="scales the steps")
    options = parser.parse_args(arguments)
    function = "experiments.suites.steppers:trial"
    cases = [(method, name) for name in options.systems for method in METHODS]
    done = trials.compared(
        {
            (*case, seed): trials.Trial(function, (*case, seed, options.effort))
            for case in cases
            for seed in options.seeds
        },
        options,
    )
    rows = [
        [
            "system",
            "stepper",
            f"error, {SHORT} steps",
            f"drift, {LONG} steps",
            "bounded",
        ]
    ]
    for method, name in cases:
        if all((method, name, seed) in done for seed in options.seeds):
            seeds = [done[method, name, seed] for seed in options.seeds]
            labels = [method] + ["projected afterwards"] * (method == "plain")
            rows.extend([name, label, *_cells(label, seeds)] for label in labels)
    title = "Rollouts from new starts: medians, and the range over the seeds"
    trials.publish(table(title, rows), "steppers", options)


if __name__ == "__main__":
    main()
