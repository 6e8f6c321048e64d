"""Benchmarks of the projected solver: `python -m experiments.suites.solver`."""

import argparse
import functools
import pathlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import conserve

from ..benchmark.timing import in_turns
from ..tables import table


class Problem(NamedTuple):
    field: Callable
    invariants: Callable
    y0: tuple[float, ...]


def _gravity(t: Any, q: jax.Array, args: None) -> jax.Array:
    return -q / jnp.sum(q**2) ** 1.5


def _kepler_invariants(y: jax.Array) -> jax.Array:
    energy = jnp.sum(y[2:] ** 2) / 2 - 1 / jnp.linalg.norm(y[:2])
    return jnp.stack([energy, y[0] * y[3] - y[1] * y[2]])


def _spin(t: Any, q: jax.Array, args: None) -> jax.Array:
    rate = jnp.stack([2 * jnp.sin(t), 3 * jnp.cos(t / 2), jnp.full_like(t, 4)])
    return jnp.append(-q[1:] @ rate, q[0] * rate + jnp.cross(q[1:], rate)) / 2


# Eccentricity 0.6 and period 2π, from the pericentre.
KEPLER = Problem(
    lambda t, y, args: jnp.concatenate([y[2:], _gravity(t, y[:2], args)]),
    _kepler_invariants,
    (0.4, 0.0, 0.0, 2.0),
)
PROBLEMS = {
    "Kepler": KEPLER,
    "rigid body": Problem(
        lambda t, y, args: jnp.cross(y, y * jnp.array([0.5, 1, 1.5])),
        lambda y: jnp.stack([y @ y, y**2 @ jnp.array([0.5, 1, 1.5]) / 2]),
        (1.0, 0.5, 2.0),
    ),
    "unit quaternion": Problem(_spin, lambda q: q @ q, (0.5, 0.5, 0.5, 0.5)),
}


def drift(problem: Problem, dtype: str, projected: bool, steps: int) -> float:
    """The largest relative change of any invariant at any of `steps` steps of 1/16."""
    solver = diffrax.Tsit5()
    with jax.enable_x64(dtype == "float64"):
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(problem.field),
            conserve.ProjectedSolver(solver, problem.invariants)
            if projected
            else solver,
            0.0,
            steps / 16,
            1 / 16,
            jnp.array(problem.y0),
            saveat=diffrax.SaveAt(t0=True, steps=True),
            max_steps=steps,
        ).ys
    with jax.enable_x64(True):
        values = jax.vmap(problem.invariants)(jnp.asarray(ys, jnp.float64))
        return float(jnp.max(jnp.abs(values / values[0] - 1)))


def drift_table(quick: bool, out: pathlib.Path) -> str:
    steps = 1000 if quick else 100_000
    rows = [
        [
            name,
            dtype,
            *(f"{drift(problem, dtype, p, steps):.1e}" for p in (False, True)),
        ]
        for name, problem in PROBLEMS.items()
        for dtype in ("float32", "float64")
    ]
    title = f"Largest relative drift in {steps} steps"
    return table(title, [["system", "dtype", "Tsit5", "projected solver"], *rows])


class Point(NamedTuple):
    method: str
    setting: str
    evaluations: int
    position: float
    energy: float


def _point(method: str, setting: str, evaluations: Any, y: jax.Array) -> Point:
    y0 = jnp.array(KEPLER.y0)
    energy = jnp.abs(KEPLER.invariants(y)[0] / KEPLER.invariants(y0)[0] - 1)
    position = jnp.linalg.norm((y - y0)[:2])
    return Point(method, setting, int(evaluations), float(position), float(energy))


def runge_kutta(method: str, orbits: int, tolerance: float) -> Point:
    """Adaptive Tsit5 over whole orbits, after which the exact state is the first."""
    field, solver, per_step = KEPLER.field, diffrax.Tsit5(), 6
    if method in ("projected field", "both"):
        field = conserve.ProjectedField(field, KEPLER.invariants)
    if method in ("projected solver", "both"):
        solver, per_step = conserve.ProjectedSolver(solver, KEPLER.invariants), 7
    tol = jnp.array(tolerance)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        0.0,
        2 * np.pi * orbits,
        0.01,
        jnp.array(KEPLER.y0),
        stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
        max_steps=None,
    )
    assert solution.ys is not None
    evaluations = per_step * solution.stats["num_steps"]
    return _point(method, f"tolerance {tolerance:.0e}", evaluations, solution.ys[0])


_VERLET = diffrax.ODETerm(lambda t, p, args: p), diffrax.ODETerm(_gravity)


def symplectic(orbits: int, per_orbit: int) -> Point:
    """`SemiImplicitEuler`, made Störmer–Verlet (order 2) by half a kick at each end."""
    dt = jnp.array(2 * np.pi / per_orbit)
    q, p = jnp.split(jnp.array(KEPLER.y0), 2)
    ys = diffrax.diffeqsolve(
        _VERLET,
        diffrax.SemiImplicitEuler(),
        0.0,
        2 * np.pi * orbits,
        dt,
        (q, p + dt / 2 * _gravity(0, q, None)),
        max_steps=None,
    ).ys
    assert ys is not None
    q, p = ys[0][0], ys[1][0]
    y = jnp.concatenate([q, p - dt / 2 * _gravity(0, q, None)])
    return _point("symplectic", f"{per_orbit} steps an orbit", orbits * per_orbit, y)


def plot(points: Sequence[Point], orbits: int, path: pathlib.Path) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True)
    labels = {"position": "position error", "energy": "relative energy error"}
    methods = dict.fromkeys(p.method for p in points)
    for axis, (name, label) in zip(axes, labels.items(), strict=True):
        for method, marker in zip(methods, "osD+^", strict=False):
            own = [p for p in points if p.method == method]
            errors = [max(getattr(p, name), 1e-16) for p in own]
            work = [p.evaluations for p in own]
            axis.loglog(work, errors, marker=marker, fillstyle="none", label=method)
        axis.set(xlabel="evaluations of the field", ylabel=label)
        axis.grid(alpha=0.3)
    figure.suptitle(f"After {orbits} Kepler orbits at eccentricity 0.6 (float64)")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def precision_table(quick: bool, out: pathlib.Path) -> str:
    orbits = 10 if quick else 1000
    with jax.enable_x64(True):
        points = [
            runge_kutta(method, orbits, 10.0**-digits)
            for method in ("plain", "projected field", "projected solver", "both")
            for digits in range(6, 13, 3 if quick else 1)
        ]
        points += [symplectic(orbits, 250 * 2**i) for i in range(3 if quick else 7)]
    plot(points, orbits, out / "work_precision.png")
    header = ["method", "setting", "evaluations", "position error", "energy error"]
    rows = [[*p[:3], f"{p.position:.1e}", f"{p.energy:.1e}"] for p in points]
    return table(f"Work and precision over {orbits} Kepler orbits", [header, *rows])


def step_times(
    field: Callable, invariants: Callable, steps: int, repeats: int
) -> tuple[float, float]:
    """Median seconds for a plain and a projected step, timed in turns."""

    @eqx.filter_jit
    def run(solver: diffrax.AbstractSolver, y0: jax.Array) -> Any:
        term = diffrax.ODETerm(field)
        return diffrax.diffeqsolve(term, solver, 0.0, steps / 64, 1 / 64, y0).ys

    y0 = jnp.array([1.0, -0.5, 0.3, 0.8])
    solvers = diffrax.Tsit5(), conserve.ProjectedSolver(diffrax.Tsit5(), invariants)
    calls = {i: functools.partial(run, solver, y0) for i, solver in enumerate(solvers)}
    series = in_turns(calls, repeats).values()
    plain, projected = (np.median(each.seconds) / steps for each in series)
    return float(plain), float(projected)


def cost_table(quick: bool, out: pathlib.Path) -> str:
    rows = []
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            keys = jax.random.split(jax.random.key(0))
            mlp = eqx.nn.MLP(4, 4, 100, 2, jax.nn.silu, key=keys[0])
            free = lambda t, y, args, mlp=mlp: mlp(y)
            net = conserve.InvariantNet(4, 2, key=keys[1])
            cases = {
                ("network", "‖y‖²"): (free, lambda y: y @ y),
                ("projected network", "network"): (
                    conserve.ProjectedField(free, net),
                    net,
                ),
                ("network", "network"): (free, net),
            }
            for names, (field, invariants) in cases.items():
                plain, projected = step_times(
                    field, invariants, 500, 3 if quick else 31
                )
                times = [f"{1e6 * plain:.1f}", f"{1e6 * projected:.1f}"]
                rows.append([*names, dtype, *times, f"{projected / plain:.2f}"])
    header = ["field", "invariants", "dtype", "Tsit5 (µs)", "projected (µs)", "ratio"]
    return table("Time for one step", [header, *rows])


def chain_times(bonds: int, repeats: int) -> tuple[float, float]:
    """Median seconds to project a chain's velocity, by a dense solve and by us."""
    lengths = lambda y: jnp.sum(jnp.diff(y.reshape(-1, 3), axis=0) ** 2, axis=1)

    def dense(y: jax.Array, v: jax.Array) -> jax.Array:
        rows = jax.jacrev(lengths)(y)
        return v - jnp.linalg.solve(rows @ rows.T, rows @ v) @ rows

    field = conserve.ProjectedField(lambda t, y, v: v, lengths)
    links, v = np.random.default_rng(0).normal(size=(2, bonds + 1, 3))
    state = jnp.asarray(links.cumsum(0).ravel()), jnp.asarray(v.ravel())
    methods = dense, lambda y, v: field(0.0, y, v)
    calls = {i: functools.partial(jax.jit(f), *state) for i, f in enumerate(methods)}
    theirs, ours = (np.median(x.seconds) for x in in_turns(calls, repeats).values())
    return float(theirs), float(ours)


def chain_table(quick: bool, out: pathlib.Path) -> str:
    rows = []
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            dense, ours = chain_times(199, 11 if quick else 301)
        times = [f"{1e3 * dense:.2f}", f"{1e3 * ours:.2f}"]
        rows.append([dtype, *times, f"{ours / dense:.2f}"])
    header = ["dtype", "dense solve (ms)", "projected field (ms)", "ratio"]
    return table("Time to project a chain of 199 bonds", [header, *rows])


PARTS = {
    "drift": drift_table,
    "precision": precision_table,
    "cost": cost_table,
    "chain": chain_table,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run a reduced version")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--out", type=pathlib.Path, default="results/solver")
    options = parser.parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)
    note = "Reduced run (`--quick`).\n\n" if options.quick else ""
    for name in options.only:
        text = note + PARTS[name](options.quick, options.out) + "\n"
        (options.out / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)


if __name__ == "__main__":
    main()
