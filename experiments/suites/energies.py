"""Whether what `conserve discover --json` reports of a rig is its energy.

Formulas are compared as functions of the rig's own state, so it does not matter how
they are scaled, or whether they are expanded about the instrument's zero.
"""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.optimize
import sympy
from jaxtyping import Float
from sympy.core.parameters import distribute

from systems.instruments import Draw, Rig
from systems.mechanisms import FORMS, Mechanism, States, term_values, variables

from .judging import MOTION

Report = Mapping[str, Any]

# A coefficient is right within this share of its value, or within three errors.
TOLERANCE = 0.02
PERIOD, DECAY = 0.01, 0.1
# A formula's rest position may differ from the rig's by this share of the spread, which
# is more than a zero drifts.
ZERO = 0.1
SIMPLER = {
    "duffing": ("spring",),
    "pendulum": ("spring", "duffing"),
    "double-pendulum": ("linearised-double-pendulum",),
}
# A note is about the energy's form if it has the word, and not of friction.
WARNING = re.compile(r"(?<!friction's )\bform\b", re.IGNORECASE)


class Score(NamedTuple):
    """How one report fares.

    Attributes:
        verdict: A formula that is not right is `"warned"` if a note doubts its form,
            and otherwise `"wrong"`. With no formula the law was `"missed"`.
        reason: Why it is not right.
        z: Each coefficient's error over its standard error, if the terms are true.
        decay: The relative error of the rate of decay.
    """

    verdict: Literal["right", "wrong", "false", "warned", "missed"]
    reason: str = ""
    z: tuple[float, ...] = ()
    decay: float | None = None


class Formula:
    """A reported formula, whose terms are functions of the state of a `rig`."""

    def __init__(
        self, text: str, errors: Mapping[str, float], names: Sequence[str], rig: Rig
    ) -> None:
        # A velocity that the library added stands for the same as a measured one.
        positions = names[: len(rig.zero)]
        self.symbols = [sympy.Dummy(real=True) for _ in range(2 * len(positions))]
        by_name = {}
        for pattern, first in [("{}", 0), ("v{}", 1), ("{}_dot", 1)]:
            spelt = map(pattern.format, positions)
            by_name |= zip(spelt, self.symbols[first * len(positions) :], strict=False)
        with distribute(False):
            parts = sympy.Add.make_args(sympy.parse_expr(text, by_name))
            known = {sympy.parse_expr(term, by_name): x for term, x in errors.items()}
            pairs = [part.as_coeff_Mul() for part in parts if part.free_symbols]
        self.rig, self.terms = rig, [term for _, term in pairs]
        self.coefficients = np.array([c for c, _ in pairs], float)
        self.errors = np.array([known.get(term) or 0 for term in self.terms], float)
        self.defined = all(t.free_symbols <= set(self.symbols) for t in self.terms)
        self._function = sympy.lambdify(self.symbols, self.terms)

    def term_values(
        self, columns: Float[np.ndarray, "times columns"]
    ) -> Float[np.ndarray, "times terms"]:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.stack(self._function(*columns.T), axis=-1))

    def __call__(self, states: States) -> Float[np.ndarray, " times"]:
        return self.term_values(self.rig.columns(states)) @ self.coefficients

    def shapes(self) -> list[set[sympy.Expr]]:
        """Each term's parts in the rig's variables, without zeros and factors."""
        rig, state = self.rig, variables(self.rig.mechanism.form)
        units = np.append(rig.unit, rig.unit / rig.time_unit).tolist()
        own = {x: u * y for x, u, y in zip(self.symbols, units, state, strict=True)}

        def wave(argument: sympy.Expr) -> sympy.Expr:
            factors = sympy.expand(argument).as_coefficients_dict().items()
            whole = lambda k: round(k) if abs(k - round(k)) <= TOLERANCE * abs(k) else k
            return sympy.cos(sympy.Add(*(whole(float(k)) * x for x, k in factors)))

        shapes = []
        for term in self.terms:
            bare = term.replace(lambda x: x.is_Add, lambda x: x - x.as_coeff_Add()[0])
            bare = bare.xreplace(own).replace(sympy.sin, sympy.cos)
            parts = sympy.Add.make_args(sympy.expand(bare.replace(sympy.cos, wave)))
            shapes.append({part.as_coeff_Mul()[1] for part in parts})
        return shapes

    def form(self) -> str | None:
        """The form of which it has every term, and besides only those of a zero."""
        shapes = set().union(*self.shapes())
        for form, terms in FORMS.items():
            if set(terms) <= shapes <= {*terms, *_terms_of_the_zero(form)}:
                return form
        return None


def score(draw: Draw, report: Report) -> Score:
    """Judge the laws in a `report` of `draw.data`."""
    rig, balances = draw.truth, report["balances"]
    if not isinstance(rig, Rig):
        found = report["n_invariants"] or balances
        return Score("false", "nothing is conserved") if found else Score("right")
    parse = lambda text, errors: Formula(text, errors, draw.data.names, rig)
    laws = [
        (parse(text, {}), evidence["verdict"])
        for text, evidence in zip(report["formulas"], report["evidence"], strict=True)
        if text is not None
    ]
    warned = any(map(WARNING.search, report["notes"]))
    failed = "warned" if warned else "wrong"
    energy = (
        parse(balances[0]["formula"], balances[0]["standard_errors"])
        if balances
        else None
    )
    for law, verdict in laws:
        # A slow leak is listed twice, and is judged as the balance.
        again = energy and verdict == "approximate" and _is_multiple(law, energy)
        if not (again or _holds(law, verdict)):
            return Score("false", f"a law that is called {verdict} is not")
    if energy is None:
        for law, verdict in laws if rig.camera is None else []:
            if verdict == "conserved":
                return Score("wrong", "the loss is left out")
            if law.form() != rig.mechanism.form:
                return Score(failed, "an invariant of other terms, and no balance")
        return Score("missed", "no balance")

    true_decay = rig.mechanism.decay(rig.states) / rig.time_unit
    decay = (balances[0]["decay"] or 0) / true_decay - 1
    z: tuple[float, ...] = ()
    if not energy.defined:
        fault = "the energy is no function of the columns"
    elif rig.camera is not None:
        fault = _filmed_fault(energy, decay)
    else:
        fault, z = _fault(energy, draw.recording.error)
        if not fault and warned and not _is_in_doubt(rig, draw.recording.error):
            return Score("warned", "the data do settle the form", z, decay)
    return Score(failed if fault else "right", fault, z, decay)


def imitation(rig: Rig, form: str, error: float) -> Mechanism | None:
    """The mechanism of another `form` whose motion cannot be told from the rig's.

    It is fitted to the true positions by shooting. Errors are correlated, so each swing
    counts as one observation with the instrument's `error`, and the two motions must
    agree within three standard errors.
    """
    true = np.split(rig.states, 2, axis=1)[0]
    # A sine imitates a softening spring at the scale that matches its fourth power.
    scaled = form == "pendulum"
    scale = np.sqrt(-24 * rig.mechanism.coefficients[-1]) if scaled else 1.0
    energy = rig.mechanism.energy(rig.states)
    guess = _regress(term_values(form, scale * rig.states), energy)[0]
    friction = rig.mechanism.friction / scale ** (rig.mechanism.exponent - 1)
    size, every = len(guess) - 1, max(1, round(len(true) / rig.swings / 12))

    def unpack(x: np.ndarray) -> Mechanism:
        coefficients = np.append(1 / 2, x[:size])
        return Mechanism(form, coefficients, friction * x[size], rig.mechanism.exponent)

    def residuals(x: np.ndarray) -> np.ndarray:
        y0 = x[size + 1 :][: rig.states.shape[1]]
        states = unpack(x).integrate(rig.ts[::every], y0) / (x[-1] if scaled else 1)
        misfit = (states[:, : true.shape[1]] - true[::every]) / true.std(0)
        return np.clip(np.nan_to_num(misfit, nan=10), -10, 10).ravel()

    start = [*guess[1:] / (2 * guess[0]), 1, *scale * rig.states[0], *[scale] * scaled]
    # The step is well above the integrator's error, also for a parameter that is zero.
    jacobian: Any = lambda x: scipy.optimize.approx_fprime(x, residuals, 1e-6)
    best = scipy.optimize.least_squares(
        residuals, start, jacobian, x_scale="jac", ftol=1e-2, max_nfev=10
    )
    misfit = np.sqrt(np.mean(best.fun**2))
    return unpack(best.x) if misfit < 3 * error / np.sqrt(rig.swings) else None


def _is_in_doubt(rig: Rig, error: float) -> bool:
    form = rig.mechanism.form
    softens = form == "duffing" and rig.mechanism.coefficients[-1] < 0
    rivals = [*SIMPLER.get(form, ()), *["pendulum"] * bool(softens)]
    return any(imitation(rig, rival, error) is not None for rival in rivals)


def _fault(energy: Formula, error: float) -> tuple[str, tuple[float, ...]]:
    """What is wrong with an energy in the rig's own positions, and its z-scores."""
    rig, form = energy.rig, energy.form()
    if form == rig.mechanism.form:
        return _compare(energy, rig.mechanism)
    if form is None or form not in SIMPLER.get(rig.mechanism.form, ()):
        return "other terms", ()
    if (simpler := imitation(rig, form, error)) is None:
        return f"the swings show more than the form of a {form}", ()
    return _compare(energy, simpler)[0], ()


def _compare(energy: Formula, true: Mechanism) -> tuple[str, tuple[float, ...]]:
    """The same, for an energy with the terms of `true`."""
    states = _filled(energy.rig)
    values, spread = energy(states), np.split(states.std(0), 2)[0]
    about = lambda zero: states - np.append(zero * spread, 0 * zero)
    residuals = lambda zero: _regress(term_values(true.form, about(zero)), values)[1]
    zero = scipy.optimize.least_squares(residuals, 0 * spread).x

    # The truth about the formula's own zero, written in the formula's own terms.
    terms = energy.term_values(energy.rig.columns(states))
    expected, left = _regress(terms, true.energy(about(zero)))
    if np.abs(zero).max() > ZERO or max(left.std(), residuals(zero).std()) > TOLERANCE:
        return "the terms of the zero are wrong", ()
    own = [i for i, x in enumerate(energy.shapes()) if x & set(FORMS[true.form])]
    fixed = min(own, key=lambda i: energy.errors[i] / abs(energy.coefficients[i]))
    expected *= energy.coefficients[fixed] / expected[fixed]
    own.remove(fixed)
    off = (energy.coefficients - expected)[own]
    # A second coefficient without an error is a miss.
    z = off / np.maximum(energy.errors[own], 1e-12 * np.abs(expected[own]))
    shares = np.where(np.abs(z) <= 3, 0, np.abs(off / expected[own]))
    fault = f"a coefficient is {shares.max():.1%} off" * bool(shares.max() > TOLERANCE)
    return fault, tuple(z.tolist())


def _filmed_fault(energy: Formula, decay: float) -> str:
    """The periods are those of the pendulum whose energy is nearest to the formula."""
    true, states = energy.rig.mechanism, _filled(energy.rig)
    coefficients = _regress(term_values(true.form, states), energy(states))[0]
    frequencies = true._replace(coefficients=coefficients).frequencies()
    period = np.abs(true.frequencies() / frequencies - 1).max()
    if not period <= PERIOD:
        return f"a period is {period:.1%} off"
    return f"the decay is {decay:+.0%} off" * (abs(decay) > DECAY)


def _holds(law: Formula, verdict: str) -> bool:
    """Whether its level set moves by less than `MOTION`, beside any leak it admits."""
    if not law.defined:
        return False
    rig = law.rig
    columns = rig.columns(rig.states)
    value = lambda ys: law.term_values(ys) @ law.coefficients
    values, steps = value(columns), 1e-4 * np.diag(columns.std(0))
    slopes = [(value(columns + h) - value(columns - h)) / 2e-4 for h in steps]
    if verdict != "conserved":
        width = round(len(values) / rig.swings) | 1
        trend = np.convolve(values, np.ones(width) / width, "valid")
        values = values[width // 2 : -(width // 2)] - trend
    return bool(values.std() < MOTION * np.median(np.linalg.norm(slopes, axis=0)))


def _is_multiple(law: Formula, energy: Formula) -> bool:
    if not (law.defined and energy.defined):
        return False
    states = _filled(law.rig)
    return _regress(energy(states)[:, None], law(states))[1].std() < TOLERANCE


def _filled(rig: Rig) -> States:
    """The motion's positions with its velocities at other times, to leave its curve."""
    rng = np.random.default_rng(0)
    return np.hstack([rng.choice(x, 1000) for x in np.split(rig.states, 2, axis=1)])


def _regress(
    terms: Float[np.ndarray, "times terms"], values: Float[np.ndarray, " times"]
) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, " times"]]:
    """Least squares with a constant. The residuals are in deviations of `values`."""
    terms, values = terms - terms.mean(0), values - values.mean()
    sizes = terms.std(0) + np.finfo(float).tiny
    coefficients = np.linalg.lstsq(terms / sizes, values)[0] / sizes
    return coefficients, (values - terms @ coefficients) / values.std()


def _terms_of_the_zero(form: str) -> Iterator[sympy.Expr]:
    """The lower powers that a shift of the positions adds."""
    state = variables(form)
    positions = state[: len(state) // 2]
    for term, q in itertools.product(FORMS[form], positions):
        base, power = term.as_base_exp()
        if base == q:
            yield from (q**k for k in range(1, int(power)))
