"""`calibrate` on published problems and on hidden states, beside single shooting.

The published data are read from CONSERVE_DATA_DIR.
"""

import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from jaxtyping import Array, Float

import conserve
from systems import calibration as problems
from systems.calibration import Problem

from ..baselines.single_shooting import optimistix_fit, scipy_fit
from ..tables import table
from . import trials
from .trials import Outcome, Trial

METHODS = ("calibrate", "SciPy", "Optimistix")
KEY = 0
# Boehm's starts are run in so many trials, of so many each.
BLOCKS, BLOCK = 20, 5


class Field(eqx.Module):
    """A problem's rates, as `calibrate` takes them."""

    p: Float[np.ndarray, " parameters"]
    rates: Callable = eqx.field(static=True)

    def __call__(self, t: Array, y: Array, args: None) -> Array:
        return self.rates(t, y, self.p, jnp)


class Columns(eqx.Module):
    """Likewise, its observation."""

    columns: Callable = eqx.field(static=True)

    def __call__(self, t: Array, y: Array, args: None) -> Array:
        return self.columns(y, jnp)


class Tanks(eqx.Module):
    """Torricelli's law in two tanks that overflow at 10 V, the upper into the lower.

    Attributes:
        zero: Those of the level sensor and of the pump.
    """

    k: Float[np.ndarray, "5"]
    zero: Float[np.ndarray, "2"]

    def __call__(self, t: Array, y: Array, pump: Array) -> Array:
        root, spill = lambda x: jnp.sqrt(jnp.maximum(x, 1e-9)), jnp.maximum(y - 10, 0)
        k, upper, lower = self.k, root(y[0]), root(y[1] - self.zero[0])
        inflows = k[3] * (pump[0] - self.zero[1]), k[1] * upper + k[4] * spill[0]
        return jnp.stack(inflows) - jnp.stack([k[0] * upper, k[2] * lower]) - spill


def calibrated(
    problem: Problem, data: conserve.Trajectories, free_y0: bool, **options: object
) -> conserve.Calibration:
    """`calibrate`, given what the other methods are."""
    with warnings.catch_warnings(action="ignore"):
        return conserve.calibrate(
            Field(np.array(problem.start, float), problem.rates),
            data,
            key=jax.random.key(KEY),
            observe=problem.columns and Columns(problem.columns),
            y0=problem.y0 and np.array(problem.y0, float),
            t0=0.0,
            free_y0=free_y0,
            bounds=problem.bounds,
            **options,  # pyright: ignore[reportArgumentType]
        )


def _timed(function: Callable[[], float]) -> tuple[float, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def published(method: str, name: str) -> Outcome:
    """The sum of squares from the customary start, and the times of two calls."""
    problem, data = problems.PUBLISHED[name], problems.measured(name)
    free = problem.y0 is None

    def squares() -> float:
        if method != "calibrate":
            fit = scipy_fit if method == "SciPy" else optimistix_fit
            return float(np.sum(fit(problem, data, free_y0=free)[1] ** 2))
        fitted = calibrated(problem, data, free, noise=1.0)
        return -2 * fitted.log_likelihood - data.ys[0].size * np.log(2 * np.pi)

    # Neither method pays for imports, or for starting JAX.
    jax.block_until_ready((conserve.calibrate, jax.random.key(0)))
    (value, first), (_, second) = _timed(squares), _timed(squares)
    return {"squares": value, "first": first, "second": second}


def boehm(method: str, block: int) -> Outcome:
    """The negative log-likelihood from each of some log-uniform starts."""
    data, rng = problems.measured("boehm"), np.random.default_rng([block, 4])
    starts = rng.uniform(*problems.BOEHM.bounds, (BLOCK, len(problems.BOEHM.start)))
    each = [dataclasses.replace(problems.BOEHM, start=tuple(x)) for x in starts]
    if method == "calibrate":
        others = [Field(x, problems.BOEHM.rates) for x in starts[1:]]
        return {
            "values": (
                -calibrated(each[0], data, False, starts=others).reached
            ).tolist()
        }
    values = []
    for problem in each:
        if method == "SciPy":
            _, residuals = scipy_fit(problem, data, free_y0=False, levels=True)
        else:
            try:
                _, residuals = optimistix_fit(
                    problem, data, free_y0=False, levels=True, stiff=True
                )
            except RuntimeError:  # Its linear solver refuses a Jacobian with a NaN.
                residuals = np.full_like(data.ys[0], np.inf)
        variances = np.mean(residuals**2, axis=0)
        values.append(
            len(residuals) / 2 * float(np.sum(1 + np.log(2 * np.pi * variances)))
        )
    return {"values": values}


def lorenz(method: str, seed: int) -> Outcome:
    """The worst relative error of a parameter, from `x` alone."""
    problem, data = problems.lorenz(seed)
    if method == "calibrate":
        found = calibrated(problem, data, True).field.p  # pyright: ignore[reportFunctionMemberAccess]
    else:
        fit = scipy_fit if method == "SciPy" else optimistix_fit
        found = fit(problem, data, free_y0=True)[0][:3]
    return {"off": float(np.abs(found / problems.LORENZ - 1).max())}


def tanks() -> Outcome:
    """The RMS error of the run `test`, simulated from its first 50 samples."""
    field = Tanks(np.array([0.05, 0.05, 0.05, 0.04, 0.5]), np.zeros(2))
    with warnings.catch_warnings(action="ignore"):
        fitted = conserve.calibrate(
            field,
            problems.tanks("fit"),
            key=jax.random.key(KEY),
            observe=lambda t, y, pump: y[1],
            y0=np.array([5.0, 5.0]),
        )
    history, rest = (
        problems.tanks("test", slice(50)),
        problems.tanks("test", slice(49, None)),
    )
    assert rest.inputs is not None
    level = fitted.forecast(history, rest.ts[0], inputs=rest.inputs[0], observed=True)
    errors = (level[0] - rest.ys[0])[1:]
    return {
        "volts": float(np.sqrt(np.mean(errors**2))),
        "fit": float(fitted.noise[0]),
        "converged": fitted.converged,
    }


def _spring(t: float, y: Array, p: Array, xp: object) -> Array:
    return jnp.stack([y[1], -p[0] * y[0] - p[1] * y[1]])


def _position(y: Array, xp: object) -> Array:
    return y[:1]


def coverage(rho: float, stated: int, fits: int = 100) -> Outcome:
    """How often 90 % intervals hold a damped spring's constants, from its position."""
    ts, true, held = np.linspace(0, 20, 200), np.array([2.0, 0.2]), []
    position = np.exp(-true[1] * ts / 2) * np.cos(
        np.sqrt(true[0] - true[1] ** 2 / 4) * ts
    )
    problem = Problem(rates=_spring, start=(1.5, 0.1), y0=(1, 0), columns=_position)  # pyright: ignore[reportArgumentType]
    for seed in range(fits):
        white = np.random.default_rng([seed, 5]).normal(size=len(ts) + 100)
        noise = np.asarray(
            scipy.signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], white)
        )[100:]
        data = conserve.Trajectories(ts, [(position + 0.05 * noise)[:, None]])
        fitted = calibrated(
            problem, data, True, autocorrelation="auto" if stated else 0.0
        )
        values, errors = np.array(list(fitted.parameters.values())).T
        low, high = fitted.interval("p[1]", 0.9)
        within = np.abs(values - true) < 1.645 * errors
        held.append([*within, low < true[1] < high, "correlated" in repr(fitted)])
    return {"shares": np.mean(held, axis=0).tolist()}


def _published_table(done: dict[tuple, Outcome]) -> str:
    rows = [
        [
            "problem",
            "best known",
            *(f"{m}: cost; first and second call" for m in METHODS),
        ]
    ]
    for name, problem in problems.PUBLISHED.items():
        cells = (done.get((method, "published", name), {}) for method in METHODS)
        text = "{squares:.7g}; {first:.2f} s, {second:.2f} s"
        rows.append(
            [
                name,
                f"{problem.best:.7g}",
                *(text.format(**x) if "first" in x else "" for x in cells),
            ]
        )
    return table("Sums of squares from the customary starts, and CPU time", rows)


def _starts_table(done: dict[tuple, Outcome]) -> str:
    rows = [
        [
            "method",
            "Boehm: best",
            "hits",
            "CPU seconds",
            "Lorenz: within 2 %",
            "CPU seconds",
        ]
    ]
    for method in METHODS:
        blocks, seeds = (
            [x for key, x in done.items() if key[:2] == (method, part)]
            for part in ("boehm", "lorenz")
        )
        values = np.array(
            [value for x in blocks for value in x.get("values", [np.inf] * BLOCK)]
        )
        seconds = (
            f"{sum(x['cpu_seconds'] for x in part):.0f}" for part in (blocks, seeds)
        )
        hits = np.sum(np.abs(values - problems.BOEHM_BEST) < 0.01)
        found = sum(x.get("off", np.inf) < 0.02 for x in seeds)
        best = f"{values.min(initial=np.inf):.3f}"
        rows.append(
            [
                method,
                best,
                f"{hits} of {len(values)}",
                next(seconds),
                f"{found} of {len(seeds)}",
                next(seconds),
            ]
        )
    return table("From many starts", rows)


def _honesty_table(done: dict[tuple, Outcome]) -> str:
    rows = [
        [
            "noise",
            "autocorrelation=",
            "stiffness",
            "damping",
            "damping, by profile",
            "warned",
        ]
    ]
    for key, x in done.items():
        if key[1] == "coverage" and "shares" in x:
            noise = f"AR(1), ρ = {key[2]}" if key[2] else "white"
            rows.append(
                [noise, '"auto"' if key[3] else "0", *(f"{s:.0%}" for s in x["shares"])]
            )
    text = table("Coverage of 90 % intervals, over 100 fits", rows)
    if "volts" in (x := done.get(("calibrate", "tanks"), {})):
        ended = "" if x["converged"] else " The fit did not converge."
        errors = "{fit:.3f} V in the fit, {volts:.3f} V in the test".format(**x)
        text += f"\n\nThe tanks: {errors}.{ended}"
    return text


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("calibration", __doc__, METHODS)
    text = "of Boehm's 100 starts, how many the peers run (default: all)"
    parser.add_argument("--peer-starts", type=int, default=BLOCKS * BLOCK, help=text)
    options = parser.parse_args(arguments)
    trials.require_files(parser, ["calibration/boehm.csv", "rigs/tanks.csv"])
    cases = [("published", name) for name in problems.PUBLISHED]
    cases += [("lorenz", seed) for seed in range(10)] + [
        ("boehm", i) for i in range(BLOCKS)
    ]
    call = lambda part, *given: Trial(f"experiments.suites.calibration:{part}", given)
    wanted = {(m, part, x): call(part, m, x) for part, x in cases for m in METHODS}
    for block in range(options.peer_starts // BLOCK, BLOCKS):
        for method in METHODS[1:]:
            del wanted[method, "boehm", block]
    own = [("tanks",), ("coverage", 0.0, 0), ("coverage", 0.8, 0), ("coverage", 0.8, 1)]
    wanted |= {("calibrate", *case): call(*case) for case in own}
    done = trials.compared(wanted, options)
    tables = _published_table(done), _starts_table(done), _honesty_table(done)
    trials.publish("\n\n".join(tables), "calibration", options)


if __name__ == "__main__":
    main()
