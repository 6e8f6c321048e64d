"""How often `discover` is right on random systems whose laws are known."""

from collections.abc import Sequence

from systems import generated

from ..tables import table
from . import judging, trials
from .trials import Outcome, Trial


def trial(seed: int) -> Outcome:
    """`discover` on the system that `seed` draws."""
    _, system, noise, description = generated.draw(seed)
    data = system.observe(seed, noise=noise, derivatives=False)
    truth = judging.Truth(system.fresh(seed), system.invariant_values)
    about = f"{system.n_runs} runs, noise {noise:.2%}; {description}"
    return judging.judged(data, seed, truth) | {"description": about}


def report(by_seed: dict[int, Outcome]) -> str:
    """The rates for each kind of system, and every draw that went wrong."""
    groups = {
        kind: [x for seed, x in by_seed.items() if generated.kind_of(seed) == kind]
        for kind in generated.KINDS
    } | {"all": list(by_seed.values())}
    measures = {
        "a false law": lambda x: judging.has(x, "fault"),
        "a wrong formula": lambda x: judging.has(x, "formula_fault"),
        "the right count": judging.right,
        "a law without a formula": lambda x: any(
            law["formula"] is None for law in x.get("laws", [])
        ),
        "raised": lambda x: "error" in x,
    }
    rows = [["kind", "draws", *measures, "most CPU seconds"]]
    for kind, group in groups.items():
        if group:
            counts = [sum(map(measure, group)) for measure in measures.values()]
            shares = [f"{n} ({n / len(group):.1%})" for n in counts]
            seconds = max(x.get("seconds", 0) for x in group)
            rows.append([kind, str(len(group)), *shares, f"{seconds:.1f}"])
    lines = [
        f"- Seed {seed}, {generated.kind_of(seed)} ({x.get('description', '')}): "
        + "; ".join(complaints)
        for seed, x in by_seed.items()
        if (complaints := judging.complaints(x))
    ]
    return "\n".join([table("Random systems", rows), "", *lines]).strip()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("generated", __doc__)
    add = parser.add_argument
    add("--draws", type=int, default=200, help="how many seeds (default: 200)")
    add("--first", type=int, default=0, help="the first; tune on 1000 and above")
    add("--seeds", nargs="+", type=int, help="these seeds instead")
    add("--kinds", nargs="+", choices=generated.KINDS, default=list(generated.KINDS))
    options = parser.parse_args(arguments)
    seeds = options.seeds or range(options.first, options.first + options.draws)
    wanted = {
        seed: Trial("experiments.suites.generated:trial", (seed,))
        for seed in seeds
        if generated.kind_of(seed) in options.kinds
    }
    done = trials.outcomes(list(wanted.values()), options)
    text = report({seed: done[trial] for seed, trial in wanted.items()})
    trials.publish(text, "generated", options)


if __name__ == "__main__":
    main()
