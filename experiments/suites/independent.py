"""How well `train_invariant(independent=True)` learns several laws at once."""

from collections.abc import Sequence

import jax
import numpy as np
import optax

import conserve
import systems

from ..tables import table
from . import trials

SYSTEMS = ("rigid-body", "kepler-wide")
METHODS = ("independent", "square-ratio")
STEPS = 6000


def trial(method: str, name: str, seed: int, steps: int) -> trials.Outcome:
    """Train one output for each of the system's laws, and score them on new runs."""
    system = systems.SYSTEMS[name]
    data = system.observe(seed, derivatives=False)
    keys = jax.random.split(jax.random.key(seed))
    net = conserve.InvariantNet(
        data.state_size,
        system.n_invariants,
        width=64,
        depth=2,
        activation=jax.nn.silu,
        key=keys[0],
    )
    net, _ = conserve.train_invariant(
        net,
        data,
        optax.adam(optax.cosine_decay_schedule(1e-2, steps), b2=0.99),
        key=keys[1],
        steps=steps,
        batch_size=32,
        samples_per_run=16,
        independent=method == "independent",
        progress=False,
    )
    both = jax.vmap(jax.vmap(lambda y: (net(y), jax.jacrev(net)(y))))
    h, gradients = (np.asarray(x, float) for x in jax.jit(both)(system.fresh(seed)))
    units = gradients / np.linalg.norm(gradients, axis=-1, keepdims=True)
    return {
        "ratios": (h.var(1).mean(0) / h.var((0, 1))).tolist(),
        "least": float(np.median(np.linalg.svd(units, compute_uv=False)[..., -1])),
    }


def _cells(seeds: Sequence[trials.Outcome]) -> list[str]:
    # A trial that raised counts as the worst possible.
    ratios = [max(x.get("ratios", [1.0])) for x in seeds]
    least = [x.get("least", 0.0) for x in seeds]
    return [
        f"{np.median(x):{form}} ({min(x):{form}} to {max(x):{form}})"
        for x, form in ((ratios, ".1e"), (least, ".2g"))
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("independent", __doc__, METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--steps", type=int, default=STEPS)
    options = parser.parse_args(arguments)
    function = "experiments.suites.independent:trial"
    cases = [(method, name) for name in SYSTEMS for method in METHODS]
    done = trials.compared(
        {
            (*case, seed): trials.Trial(function, (*case, seed, options.steps))
            for case in cases
            for seed in options.seeds
        },
        options,
    )
    rows = [["system", "outputs", "loss", "variance ratio", "least singular value"]]
    for method, name in cases:
        if all((method, name, seed) in done for seed in options.seeds):
            seeds = [done[method, name, seed] for seed in options.seeds]
            count = str(systems.SYSTEMS[name].n_invariants)
            rows.append([name, count, method, *_cells(seeds)])
    title = "The worst output on new runs: median (range) over the seeds"
    trials.publish(table(title, rows), "independent", options)


if __name__ == "__main__":
    main()
