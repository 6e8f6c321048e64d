"""Lagrange's equations with friction, for a few forms of energy."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.integrate
import sympy
from jaxtyping import Float

States = Float[np.ndarray, "*batch state"]

POSITIONS, VELOCITIES = sympy.symbols("q1 q2"), sympy.symbols("v1 v2")
(q1, q2), (v1, v2) = POSITIONS, VELOCITIES
# The terms of each form. The rest position is q = 0.
FORMS = {
    "spring": (v1**2, q1**2),
    "duffing": (v1**2, q1**2, q1**4),
    "pendulum": (v1**2, sympy.cos(q1)),
    "coupled": (v1**2, v2**2, q1**2, q1 * q2, q2**2),
    "linearised-double-pendulum": (v1**2, v1 * v2, v2**2, q1**2, q2**2),
    "double-pendulum": (
        v1**2,
        v1 * v2 * sympy.cos(q1 - q2),
        v2**2,
        sympy.cos(q1),
        sympy.cos(q2),
    ),
}


class Mechanism(NamedTuple):
    """An energy, and a force `-friction * v * |v|**(exponent - 1)` on each position.

    A state is the positions and then their velocities.

    Attributes:
        form: A key of `FORMS`.
        coefficients: Those of its terms.
    """

    form: str
    coefficients: Float[np.ndarray, " terms"]
    friction: float = 0.0
    exponent: int = 1

    def energy(self, states: States) -> Float[np.ndarray, "*batch"]:
        """The energy above that of rest."""
        rest = term_values(self.form, np.zeros(states.shape[-1]))
        return (term_values(self.form, states) - rest) @ self.coefficients

    def decay(self, states: Float[np.ndarray, "times state"]) -> float:
        """The mean power of friction over the mean energy."""
        speeds = np.abs(np.split(states, 2, axis=-1)[1])
        power = self.friction * np.sum(speeds ** (self.exponent + 1), axis=-1)
        return float(power.mean() / self.energy(states).mean())

    def frequencies(self) -> Float[np.ndarray, " modes"]:
        """The angular frequencies of small swings; NaN for a mode that is unstable."""
        hessian = np.array(_hessian(self.form)(self.coefficients), float)
        size = len(hessian) // 2
        stiffness, mass = hessian[:size, :size], hessian[size:, size:]
        squares = np.sort(np.linalg.eigvals(np.linalg.pinv(mass) @ stiffness).real)
        return np.sqrt(np.where(squares > 0, squares, np.nan))

    def integrate(
        self, ts: Float[np.ndarray, " times"], y0: Float[np.ndarray, " state"]
    ) -> Float[np.ndarray, "times state"]:
        """The motion. It is meaningless from where it escapes to infinity."""
        args = (self.coefficients.tolist(), self.friction)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", scipy.integrate.ODEintWarning)
            field = _field(self.form, self.exponent)
            return scipy.integrate.odeint(field, y0, ts, args, rtol=1e-10, atol=1e-11)


def variables(form: str) -> tuple[sympy.Symbol, ...]:
    """The symbols of a state."""
    size = len(sympy.Add(*FORMS[form]).free_symbols) // 2
    return POSITIONS[:size] + VELOCITIES[:size]


def term_values(form: str, states: States) -> Float[np.ndarray, "*batch terms"]:
    """Each term of a form."""
    return np.stack(_terms(form)(*np.moveaxis(states, -1, 0)), axis=-1)


@functools.cache
def _terms(form: str) -> Callable:
    return sympy.lambdify(variables(form), FORMS[form])


def _energy(form: str) -> tuple[sympy.Expr, tuple[sympy.Symbol, ...]]:
    c = sympy.symbols(f"c:{len(FORMS[form])}")
    return sympy.Matrix(c).dot(FORMS[form]), c


@functools.cache
def _hessian(form: str) -> Callable:
    (energy, c), y = _energy(form), variables(form)
    return sympy.lambdify([c], sympy.hessian(energy, y).subs(dict.fromkeys(y, 0)))


@functools.cache
def _field(form: str, exponent: int) -> Callable:
    """Solves `d/dt ∂L/∂v = ∂L/∂q + friction` for the accelerations."""
    (energy, c), y = _energy(form), variables(form)
    t, friction = sympy.symbols("t friction")
    q, v = sympy.Matrix(y[: len(y) // 2]), sympy.Matrix(y[len(y) // 2 :])
    lagrangian = sympy.Matrix([energy - 2 * energy.subs(dict.fromkeys(y[len(v) :], 0))])
    momenta = lagrangian.jacobian(v).T
    drag = v.applyfunc(lambda x: friction * x * abs(x) ** (exponent - 1))
    force = lagrangian.jacobian(q).T - momenta.jacobian(q) * v - drag
    rates = [*v, *momenta.jacobian(v).LUsolve(force)]
    return sympy.lambdify([y, t, c, friction], rates, "math", cse=True)
