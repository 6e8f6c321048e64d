"""The Lorenz system, which conserves nothing."""

from ._system import States, System, columns, stack


def _field(state: States) -> States:
    x, y, z = columns(state)
    return stack(10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z)


lorenz = System(
    names=("x", "y", "z"),
    field=_field,
    initial=lambda rng, n: rng.normal((0, 0, 25), 8, (n, 3)),
    invariants={},
    n_invariants=0,
    duration=5.0,
    horizon=5.0,
)
