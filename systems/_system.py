"""What every benchmark system shares: integration, noise and seeding."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp

import conserve

States = Float[np.ndarray, "*batch state"]
Sampler = Callable[[np.random.Generator, int], States]


@dataclasses.dataclass(frozen=True, kw_only=True)
class System:
    """A seeded data generator. Every function takes any leading batch axes.

    Attributes:
        names: The columns' names.
        field: The true time derivative.
        initial: Draws initial states for training.
        test_initial: Draws initial states for testing, where these differ.
        invariants: The true invariants that the metrics use, by name.
        n_invariants: How many independent invariants there are.
        n_runs: Training trajectories.
        n_times: Samples in each.
        duration: Their length in time.
        horizon: The length of test trajectories.
        relative_noise: Whether noise is given as a share of each column's deviation.
        complete: Whether every invariant is a function of the `n_invariants` known.
    """

    names: tuple[str, ...]
    field: Callable[[States], States]
    initial: Sampler
    test_initial: Sampler | None = None
    invariants: dict[str, Callable[[States], Float[np.ndarray, "*batch"]]]
    n_invariants: int
    n_runs: int = 50
    n_times: int = 100
    duration: float = 10.0
    horizon: float = 20.0
    relative_noise: bool = False
    complete: bool = True

    def integrate(
        self, ts: Float[np.ndarray, " times"], y0: Float[np.ndarray, "runs state"]
    ) -> Float[np.ndarray, "runs times state"]:
        """The true trajectories, in float64."""
        # SciPy's error norm averages over the batch. These tolerances keep even a
        # single fast run far within 1e-9.
        solution = solve_ivp(
            lambda _, y: self.field(y.reshape(y0.shape)).ravel(),
            (ts[0], ts[-1]),
            y0.ravel(),
            method="DOP853",
            t_eval=ts,
            rtol=1e-12,
            atol=1e-12,
        )
        if not solution.success:
            raise RuntimeError(f"The true system failed to solve: {solution.message}")
        return solution.y.reshape(*y0.shape, len(ts)).transpose(0, 2, 1)

    def observe(
        self, seed: int, *, noise: float = 0.01, derivatives: bool = True
    ) -> conserve.Trajectories:
        """Training data. The states do not depend on `derivatives`."""
        rng = np.random.default_rng([seed, 0])
        ts = np.linspace(0, self.duration, self.n_times)
        ys = self.integrate(ts, self.initial(rng, self.n_runs))
        noisy, dys = (
            add_noise(rng, x, noise, self.relative_noise) for x in (ys, self.field(ys))
        )
        return conserve.Trajectories(
            ts, noisy, dys if derivatives else None, names=self.names
        )

    def test(
        self, seed: int
    ) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, "runs times state"]]:
        """Ten new noise-free trajectories to the horizon, at 201 times."""
        rng = np.random.default_rng([seed, 1])
        ts = np.linspace(0, self.horizon, 201)
        return ts, self.integrate(ts, (self.test_initial or self.initial)(rng, 10))

    def fresh(self, seed: int) -> Float[np.ndarray, "runs times state"]:
        """Twenty new noise-free runs, drawn and sampled as the training runs are."""
        rng = np.random.default_rng([seed, 2])
        ts = np.linspace(0, self.duration, self.n_times)
        return self.integrate(ts, self.initial(rng, 20))

    def invariant_values(self, ys: States) -> Float[np.ndarray, "*batch invariants"]:
        """The true invariants, stacked on the last axis."""
        values = [h(ys) for h in self.invariants.values()]
        return np.stack(values, axis=-1) if values else ys[..., :0]


def add_noise(
    rng: np.random.Generator,
    ys: Float[np.ndarray, "runs times state"],
    noise: float,
    relative: bool,
) -> Float[np.ndarray, "runs times state"]:
    """Add Gaussian noise: if `relative`, that share of each column's deviation."""
    unit = ys.std(axis=(0, 1)) if relative else 1.0
    return ys + noise * unit * rng.normal(size=ys.shape)


def columns(y: States) -> Float[np.ndarray, "state *batch"]:
    """The columns of `y`, ready to unpack."""
    return np.moveaxis(y, -1, 0)


def stack(*columns: Float[np.ndarray, "*batch"]) -> States:
    """The inverse of `columns`."""
    return np.stack(columns, axis=-1)


def unit(v: States) -> States:
    """`v` scaled to length one."""
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def shell(size: int, low: float, high: float) -> Sampler:
    """States in any direction, at a radius uniform in `[low, high]`."""
    return lambda rng, n: (
        unit(rng.normal(size=(n, size))) * rng.uniform(low, high, (n, 1))
    )
