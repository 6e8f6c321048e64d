"""Michaelis–Menten kinetics in full: E + S ⇌ C → E + P."""

from ._system import States, System, columns, stack


def _field(y: States) -> States:
    enzyme, substrate, bound, _ = columns(y)
    binding, release = 2 * enzyme * substrate - bound, 1.5 * bound
    return stack(release - binding, -binding, binding - release, release)


enzyme = System(
    names=("E", "S", "C", "P"),
    field=_field,
    initial=lambda rng, n: rng.uniform((0.2, 0.5, 0, 0), (1, 3, 0.3, 0.5), (n, 4)),
    invariants={
        "enzyme": lambda y: y[..., 0] + y[..., 2],
        "substrate": lambda y: y[..., 1:].sum(-1),
    },
    n_invariants=2,
    n_runs=30,
    n_times=60,
    duration=6.0,
    horizon=6.0,
    relative_noise=True,
)
