"""How often 90 % intervals hold the truth, for coefficients and for predictions."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.stats
import sympy

import conserve
from systems.generated import small

from ..tables import table
from . import trials
from .trials import Outcome, Trial

LEVEL = 0.9
STARTS, SAMPLES = 3, 200


def trial(seed: int) -> Outcome:
    """Whether each interval of one system holds the truth."""
    system, law = small.draw(seed)
    data = system.observe(seed, derivatives=False)
    key, *keys = jax.random.split(jax.random.key(seed), 1 + STARTS)
    found, scores = conserve.discover(data, key=key), None
    if found.n_invariants == 1 and found.formulas[0] is not None:
        scores = z_scores(found.formulas[0], found.standard_errors[0], law)
    limit = scipy.stats.norm.ppf((1 + LEVEL) / 2)

    model = conserve.fit(data, key=key, progress=False)
    ts, runs = system.test(seed)
    ts, inside = ts[::20], []
    for key, true in zip(keys, runs[:STARTS, ::20], strict=True):
        samples = np.asarray(model.sample(ts, true[0], key=key, n=SAMPLES))
        # These positions make the interval exact for a further draw.
        shares = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
        low, high = np.quantile(samples, shares, axis=0, method="weibull")
        inside += ((low <= true) & (true <= high))[1:].ravel().tolist()
    return {
        "coefficients": scores and [bool(abs(z) <= limit) for z in scores],
        "z": scores,
        "predictions": inside,
    }


def z_scores(
    formula: sympy.Expr, errors: dict[Any, float] | None, law: sympy.Expr
) -> list[float] | None:
    """Each free coefficient's error over its standard error.

    `None` if the formula has other terms than the `law`, or no errors.
    """
    found, true = _coefficients(formula), _coefficients(law)
    by_term = {str(term): float(error) for term, error in (errors or {}).items()}
    if found.keys() != true.keys() or not by_term.keys() >= true.keys():
        return None
    fixed = min(true, key=lambda term: by_term[term])
    scale = found[fixed] / true[fixed]
    # A second coefficient without an error is a miss.
    return [
        (found[term] - scale * true[term]) / by_term[term] if by_term[term] else np.inf
        for term in true
        if term != fixed
    ]


def _coefficients(expression: sympy.Expr) -> dict[str, float]:
    pairs = (term.as_coeff_Mul() for term in sympy.Add.make_args(expression))
    return {str(term): float(c) for c, term in pairs if term.free_symbols}


def report(by_seed: dict[int, Outcome]) -> str:
    """The shares, each with a standard error that treats a fit as one observation."""
    kind = lambda seed: small.KINDS[seed % len(small.KINDS)]
    groups = {
        name: [x for seed, x in by_seed.items() if name in (kind(seed), "all")]
        for name in (*small.KINDS, "all")
    }

    def share(group: list[Outcome], what: str) -> str:
        shares = [np.mean(x[what]) for x in group if x.get(what)]
        if len(shares) < 2:
            return f"{shares[0]:.1%}" if shares else ""
        return f"{np.mean(shares):.1%} ± {scipy.stats.sem(shares):.1%}"

    rows = [["system", "fits", "coefficients", "predictions", "other terms", "raised"]]
    for name, group in groups.items():
        raised = sum("error" in x for x in group)
        other = sum(not x.get("coefficients") for x in group) - raised
        shares = (share(group, what) for what in ("coefficients", "predictions"))
        rows.append([name, str(len(group)), *shares, str(other), str(raised)])
    note = (
        "A fit with no formula, or one of other terms than the true law's, has no "
        "coefficients to compare. Its predictions count."
    )
    title = f"Share of {LEVEL:.0%} intervals that hold the truth"
    return f"{table(title, rows)}\n\n{note}"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("coverage", __doc__)
    add = parser.add_argument
    add("--fits", type=int, default=100, help="how many seeds (default: 100)")
    add("--first", type=int, default=0, help="the first; tune on 1000 and above")
    options = parser.parse_args(arguments)
    wanted = {
        seed: Trial("experiments.suites.coverage:trial", (seed,))
        for seed in range(options.first, options.first + options.fits)
    }
    done = trials.outcomes(list(wanted.values()), options)
    text = report({seed: done[trial] for seed, trial in wanted.items()})
    trials.publish(text, "coverage", options)


if __name__ == "__main__":
    main()
