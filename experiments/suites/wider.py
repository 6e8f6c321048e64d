"""What `discover` finds in less tidy systems, and in reaction networks.

The networks are read from CONSERVE_DATA_DIR.
"""

from collections.abc import Sequence

import systems
from systems import files
from systems.many import SHAPELESS, toda
from systems.unseen import UNSEEN

from ..tables import table
from . import judging, trials
from .trials import Outcome, Trial

# Particles and grids have a suite of their own.
SYSTEMS = {name: systems.WIDER[name] for name in ("enzyme", "lennard-jones", "rod")} | {
    name: UNSEEN[name] for name in ("toda-oscillator", "spherical-pendulum")
}
SYSTEMS["toda-3"] = toda(3)
PARTS = {
    "systems": tuple(SYSTEMS),
    "shapeless": tuple(SHAPELESS),
    "networks": files.NETWORKS,
}


def trial(name: str, noise: float, seed: int) -> Outcome:
    """`discover` on one system or network."""
    if name in files.NETWORKS:
        network = files.network(name)
        data = network.observe(seed, noise=noise)
        truth = judging.Truth(network.ys, network.invariant_values)
    else:
        system = (SYSTEMS | SHAPELESS)[name]
        data = system.observe(seed, noise=noise, derivatives=False)
        laws, complete = system.invariant_values, system.complete
        truth = judging.Truth(system.fresh(seed), laws, complete)
    return judging.judged(data, seed, truth)


def report(noise: float, results: dict[str, dict[int, Outcome]]) -> str:
    """How many seeds of each system ended in each way, and the first one's formulas."""
    measures = {
        "right": judging.right,
        "every true law": judging.complete,
        "a false law": lambda x: judging.has(x, "fault"),
        "one called conserved": lambda x: any(
            law["fault"] and law["verdict"] == "conserved" for law in x.get("laws", [])
        ),
        "a wrong formula": lambda x: judging.has(x, "formula_fault"),
    }
    rows = [["system", "seeds", *measures, "most CPU seconds"]]
    formulas, lines = [["system", "formulas"]], []
    for name, by_seed in results.items():
        group = list(by_seed.values())
        counts = [str(sum(map(measure, group))) for measure in measures.values()]
        seconds = max(x.get("seconds", 0) for x in group)
        rows.append([name, str(len(group)), *counts, f"{seconds:.1f}"])
        texts = (law["formula"] or "None" for law in group[0].get("laws", []))
        short = (text if len(text) < 160 else f"{text[:150]} …" for text in texts)
        formulas.append([name, "; ".join(f"`{text}`" for text in short)])
        lines += [
            f"- {name}, seed {seed}: {'; '.join(complaints)}"
            for seed, x in by_seed.items()
            if (complaints := judging.complaints(x))
        ]
    parts = [table(f"Noise of {noise:.1%}", rows), "\n".join(lines)]
    return "\n\n".join([*filter(None, parts), table("The first seed", formulas)])


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("wider", __doc__)
    every = [name for names in PARTS.values() for name in names]
    add = parser.add_argument
    add("part", nargs="?", choices=PARTS, help="default: all")
    add("--systems", nargs="+", choices=every, metavar="NAME", help=", ".join(every))
    text = "default: 0.01, and for networks also 0.001"
    add("--noise", nargs="+", type=float, help=text)
    add("--seeds", nargs="+", type=int, default=range(5))
    options = parser.parse_args(arguments)
    names = options.systems or PARTS.get(options.part, every)
    networks = [f"networks/{name}.npz" for name in names if name in files.NETWORKS]
    trials.require_files(parser, networks)
    cases = [
        (name, noise)
        for name in names
        for noise in options.noise or [0.01, 0.001][: 1 + (name in files.NETWORKS)]
    ]
    one = lambda *arguments: Trial("experiments.suites.wider:trial", arguments)
    wanted = [one(*case, seed) for seed in options.seeds for case in cases]
    done = trials.outcomes(wanted, options)
    results: dict[float, dict[str, dict[int, Outcome]]] = {}
    for name, noise in cases:
        by_seed = {seed: done[one(name, noise, seed)] for seed in options.seeds}
        results.setdefault(noise, {})[name] = by_seed
    text = "\n\n".join(report(*item) for item in results.items())
    trials.publish(text, "wider", options)


if __name__ == "__main__":
    main()
