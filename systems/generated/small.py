"""Small systems with random constants, none of them round, and their one law each.

All have the same shape, so that many can be fitted with few compilations.
"""

import numpy as np
import sympy

from .._system import System
from ._symbolic import number, scalar, vector

KINDS = ("duffing", "pendulum", "lotka-volterra")


def draw(seed: int) -> tuple[System, sympy.Expr]:
    """A system of the kind `KINDS[seed % 3]`, and its law."""
    rng = np.random.default_rng([seed, 4])
    a, b, c, d = (number(rng, 0.6, 1.6) for _ in range(4))
    x, y = sympy.symbols("x y")
    field, law, (low, high) = [
        ([a * y, -b * x - c * x**3], a * y**2 + b * x**2 + c * x**4 / 2, (-1.5, 1.5)),
        ([a * y, -2 * b * sympy.sin(x)], a * y**2 - 4 * b * sympy.cos(x), (-1.2, 1.2)),
        (
            [x * (a - b * y), y * (c * x - d)],
            c * x - d * sympy.log(x) + b * y - a * sympy.log(y),
            (0.4, 2.0),
        ),
    ][seed % len(KINDS)]
    system = System(
        names=("x", "y"),
        field=vector((x, y), field),
        initial=lambda rng, n: rng.uniform(low, high, (n, 2)),
        invariants={"law": scalar((x, y), law)},
        n_invariants=1,
        n_runs=12,
        n_times=50,
        duration=6.0,
        horizon=12.0,
    )
    return system, law
