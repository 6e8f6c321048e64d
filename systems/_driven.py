"""What the systems with inputs share."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp

import conserve

from ._system import Sampler, States, add_noise

Inputs = Float[np.ndarray, "runs inputs"]
# Draws the inputs of some runs, as a function of time.
Drive = Callable[[np.random.Generator, int], Callable[[float], Inputs]]


class DrivenRuns(NamedTuple):
    """Noise-free runs. Inputs that are constant have no axis of times."""

    ts: Float[np.ndarray, " times"]
    ys: Float[np.ndarray, "runs times state"]
    us: Float[np.ndarray, "runs *times inputs"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Driven:
    """A seeded generator of runs with inputs.

    Attributes:
        names: The columns' names.
        input_names: The inputs' names.
        field: The true time derivative, of a state and an input.
        equations: The same as text, one right-hand side for each column.
        initial: Draws initial states.
        drive: Draws the inputs for training.
        test_drive: Draws those for testing, where these differ.
        held: Whether the inputs change only at the times `ts`.
        n_runs: Training trajectories.
        ts: The times of their samples.
    """

    names: tuple[str, ...]
    input_names: tuple[str, ...]
    field: Callable[[States, Inputs], States]
    equations: tuple[str, ...]
    initial: Sampler
    drive: Drive
    test_drive: Drive | None = None
    held: bool = False
    n_runs: int
    ts: Float[np.ndarray, " times"]

    def observe(self, seed: int, *, noise: float = 0.01) -> conserve.Trajectories:
        """Training data, with noise on the states alone."""
        rng = np.random.default_rng([seed, 0])
        ts, ys, us = self._runs(rng, self.drive, self.n_runs)
        return conserve.Trajectories(
            ts,
            add_noise(rng, ys, noise, relative=False),
            names=self.names,
            inputs=us,
            input_names=self.input_names,
            hold_inputs=self.held,
        )

    def test(self, seed: int) -> DrivenRuns:
        """Ten new noise-free runs, under new inputs."""
        rng = np.random.default_rng([seed, 1])
        return self._runs(rng, self.test_drive or self.drive, 10)

    def _runs(self, rng: np.random.Generator, drive: Drive, n: int) -> DrivenRuns:
        ys, u = [self.initial(rng, n)], drive(rng, n)

        def field(t: float, y: np.ndarray, start: float) -> np.ndarray:
            return self.field(y.reshape(n, -1), u(start if self.held else t)).ravel()

        # An interval at a time, so that no step crosses a switch.
        for span in zip(self.ts[:-1], self.ts[1:], strict=True):
            solution = solve_ivp(
                field,
                span,
                ys[-1].ravel(),
                "DOP853",
                args=span[:1],
                rtol=1e-12,
                atol=1e-12,
            )
            ys.append(solution.y[:, -1].reshape(n, -1))
        us = np.stack([u(t) for t in self.ts], axis=1)
        constant = np.all(us == us[:, :1])
        return DrivenRuns(self.ts, np.stack(ys, axis=1), us[:, 0] if constant else us)
