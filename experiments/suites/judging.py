"""Whether reported laws are true and their formulas right, by noise-free runs.

Lengths and angles are taken with each column in units of its deviation, and within the
directions that the runs span.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.optimize
import sympy
from jaxtyping import Float

import conserve
from systems.gradients import gradients

Runs = Float[np.ndarray, "runs times state"]
Function = Callable[[np.ndarray], np.ndarray]
Slopes = Float[np.ndarray, "samples directions"]

# A law is not conserved if, on the median run, its level set moves by this share of the
# columns' deviations: more than the noise of any suite.
MOTION = 0.03
# It is no function of the true laws if its gradient is further from their span than
# this sine, at the median state.
MISALIGNMENT = 0.2
# It depends on earlier laws if its gradient is nearer to their span than this sine.
DEPENDENCE = 0.02
# What differences of float64 values resolve, with a margin.
EXACT = 1e-6
# A term is false if the exact law needs less than this share of its coefficient.
VANISHED = 1e-2


class Truth:
    """The true `laws` of some noise-free `runs`. If `complete`, there are no others."""

    def __init__(self, runs: Runs, laws: Function, complete: bool = True) -> None:
        self.runs, self.complete = runs, complete
        ys = runs.reshape(-1, runs.shape[-1])
        spread = ys.std(0)
        _, sizes, axes = np.linalg.svd((ys - ys.mean(0)) / spread, full_matrices=False)
        self.directions = axes[sizes > EXACT * sizes[0]] * spread
        self.states = np.random.default_rng(0).permutation(ys)[:100]
        self.basis = np.linalg.qr(self.slopes(laws))[0]

    def slopes(
        self, function: Function
    ) -> Float[np.ndarray, "samples directions laws"]:
        """The gradient of each output."""
        return gradients(function, self.states, self.directions)

    def faults(self, reported: Function) -> list[str | None]:
        """Why each output of `reported` is false, or `None` where it is a true law."""
        with np.errstate(all="ignore"):
            values, slopes = reported(self.runs), self.slopes(reported)
        faults, earlier = [], []
        for i in range(values.shape[-1]):
            faults.append(self._fault(values[..., i], slopes[..., i], earlier))
        return faults

    def _fault(
        self, values: np.ndarray, slope: Slopes, earlier: list[Slopes]
    ) -> str | None:
        # Medians forgive a logarithm that a few runs take out of its domain.
        length = _median(np.linalg.norm(slope, axis=-1))
        if not _median(values.std(1)) < MOTION * length < np.inf:
            return "not conserved"
        slope = np.nan_to_num(slope, posinf=0, neginf=0)
        if self.complete:
            if _sine(slope, self.basis) > MISALIGNMENT:
                return "not a function of the true laws"
            # Its own error must not pass for independence.
            slope = slope - _off(slope, self.basis)
        if earlier:
            # Linear laws that differ by a scarce species are all but parallel.
            linear = np.allclose(slope, slope[0], rtol=0, atol=EXACT * length)
            span = np.linalg.qr(np.stack(earlier, axis=-1))[0]
            if _sine(slope, span) < (EXACT if linear else DEPENDENCE):
                return "dependent"
        earlier.append(slope)
        return None

    def formula_fault(self, formula: sympy.Expr, names: Sequence[str]) -> str | None:
        """Why a formula is wrong, or `None` if only its numbers are inexact.

        Its numbers are refitted. A right formula then becomes an exact function of the
        true laws, and keeps every term.
        """
        terms = [term for term in sympy.Add.make_args(formula) if term.free_symbols]
        factors: list[sympy.Symbol] = []
        loose = [_loosen(term.as_coeff_Mul()[1], factors) for term in terms]
        by_name = {str(symbol): symbol for symbol in formula.free_symbols}
        symbols = [by_name.get(name, sympy.Dummy()) for name in names]
        function = sympy.lambdify([symbols, factors], loose, "numpy")
        given = np.array([float(term.as_coeff_Mul()[0]) for term in terms])

        def term_slopes(inner: np.ndarray) -> np.ndarray:
            values = lambda y: np.stack(function(np.moveaxis(y, -1, 0), inner), -1)
            with np.errstate(all="ignore"):
                return np.nan_to_num(self.slopes(values) * given, posinf=0, neginf=0)

        def refit(inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The terms' best weights, nearest to one, and the misalignment left."""
            slopes = term_slopes(inner)
            off = slopes - self.basis @ (self.basis.mT @ slopes)
            whole, off = (x.reshape(-1, len(terms)) for x in (slopes, off))
            # Least squares, with the part along the given formula held. Where several
            # weights are exact, the cut-off leaves those nearest to the given ones.
            sizes = np.linalg.norm(whole, axis=0) + np.finfo(float).tiny
            total = whole.sum(1) / np.linalg.norm(whole.sum(1))
            system = np.vstack([off, total @ whole]) / sizes
            target = np.append(-off.sum(1), 0)
            weights = 1 + np.linalg.lstsq(system, target, rcond=EXACT / 10)[0] / sizes
            return weights, off @ weights / np.linalg.norm(whole @ weights)

        inner = np.ones(len(factors))
        if factors:
            inner = scipy.optimize.least_squares(
                lambda x: refit(x)[1], inner, diff_step=1e-5, gtol=1e-14, max_nfev=30
            ).x
        weights, misalignment = refit(inner)
        if not np.linalg.norm(misalignment) < EXACT:
            return "no exact law has this form"
        if np.abs(weights).min() < VANISHED:
            return f"the term {terms[np.argmin(np.abs(weights))]} is false"
        return None


def judged(data: conserve.Trajectories, seed: int, truth: Truth) -> dict[str, Any]:
    """Run `discover` by default, and judge each law that it counts.

    Returns:
        The `seconds` that it took, whether it was `conclusive`, the number of `true`
        laws, and the `laws`, each with its `formula`, `verdict`, `fault` and
        `formula_fault`.
    """
    start = time.process_time()
    found = conserve.discover(data, key=jax.random.key(seed))
    seconds = time.process_time() - start

    def reported(ys: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            values = np.asarray(found.invariants(ys.reshape(-1, ys.shape[-1])))
        return values.reshape(*ys.shape[:-1], found.n_invariants)

    laws, faults = [], truth.faults(reported) if found.n_invariants else []
    for i, (formula, fault) in enumerate(zip(found.formulas, faults, strict=True)):
        wrong = None
        if formula is not None:
            # A law beyond those that are known has no known form either.
            known = truth.complete or (
                _sine(truth.slopes(reported)[..., i], truth.basis) < DEPENDENCE
            )
            if fault not in (None, "dependent"):
                wrong = "its law is false"
            elif known:
                wrong = truth.formula_fault(formula, data.names)
        laws.append(
            {
                "formula": None if formula is None else str(formula),
                "verdict": found.evidence[i].verdict,
                "fault": fault,
                "formula_fault": wrong,
            }
        )
    return {
        "seconds": seconds,
        "conclusive": bool(found.conclusive),
        "true": truth.basis.shape[-1],
        "laws": laws,
    }


def has(outcome: dict[str, Any], fault: str) -> bool:
    """Whether any law has a `"fault"`, or a `"formula_fault"`."""
    return any(law[fault] for law in outcome.get("laws", []))


def complete(outcome: dict[str, Any]) -> bool:
    """Whether as many true laws were found as are known."""
    found = sum(not law["fault"] for law in outcome.get("laws", []))
    return "error" not in outcome and found >= outcome["true"]


def right(outcome: dict[str, Any]) -> bool:
    """Whether every true law was found, and no false one."""
    return complete(outcome) and not has(outcome, "fault")


def complaints(outcome: dict[str, Any]) -> list[str]:
    """All that is wrong with an outcome, in words."""
    if "error" in outcome:
        return [outcome["error"]]
    lines = [
        f"`{(law['formula'] or 'no formula')[:120]}` ({law['verdict']}): {fault}"
        for law in outcome["laws"]
        if (fault := law["fault"] or law["formula_fault"])
    ]
    if not complete(outcome):
        how = "conclusively" if outcome["conclusive"] else "and cannot tell"
        lines.append(f"misses a law of {outcome['true']}, {how}")
    return lines


def _loosen(expression: Any, factors: list[sympy.Symbol]) -> Any:
    """Multiply each number by a new symbol, except for exponents that are rational."""
    if expression.is_Number:
        factors.append(sympy.Dummy())
        return expression * factors[-1]
    if expression.is_Pow and expression.exp.is_Rational:
        return _loosen(expression.base, factors) ** expression.exp
    parts = [_loosen(part, factors) for part in expression.args]
    return expression.func(*parts) if parts else expression


def _off(slope: Slopes, basis: np.ndarray) -> Slopes:
    return slope - (basis @ (basis.mT @ slope[..., None]))[..., 0]


def _sine(slope: Slopes, basis: np.ndarray) -> float:
    off, whole = (np.linalg.norm(x, axis=-1) for x in (_off(slope, basis), slope))
    with np.errstate(invalid="ignore"):
        return _median(off / whole)


def _median(x: np.ndarray) -> float:
    return float(np.median(np.where(np.isnan(x), np.inf, x)))
