import jax
import jax.numpy as jnp
import numpy as np
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from conserve._terms import FAMILIES, Atoms, Terms, stack, term_values
from conserve._terms._families import Expression
from conserve._terms._formula import formula

NAMES = ["a", "b"]


def expansion(rng):
    """A function with every kind of atom, defined for states in the unit square."""
    origin, scale = rng.uniform(-0.2, 0, 2), rng.uniform(0.5, 2, 2)
    atoms = lambda kind: Terms.powers(
        Atoms(FAMILIES[kind](), rng.random((2, 2)), 1 + rng.random(2))
    )
    own = Expression.parse(sympy.sympify("exp(-a) * atan2(b, 2) + (a - 3)**2"), NAMES)
    first = atoms("linear") * atoms("sin") + atoms("log") + atoms("inverse_distance")
    second = atoms("cos") + atoms("reciprocal") * atoms("tanh") + first[[0, 5]]
    second = second + Terms.powers(Atoms(own, np.diag(scale), origin))
    sums = [(terms, rng.normal(size=len(terms))) for terms in (first, second)]
    return stack(sums, origin, scale), sums


@settings(max_examples=5)
@given(st.integers(0, 2**31))
def test_numpy_jax_and_sympy_agree_on_values_and_gradients(seed):
    rng = np.random.default_rng(seed)
    (h, sums), ys = expansion(rng), rng.random((4, 2))
    expected = np.stack(
        [term_values(t, (ys - h.origin) / h.scale) @ v for t, v in sums], -1
    )
    with jax.enable_x64(True):
        np.testing.assert_allclose(h(ys), expected, rtol=1e-10)
        gradients = jax.vmap(jax.jacfwd(h))(jnp.asarray(ys))
    np.testing.assert_allclose(h.gradients(ys), gradients, atol=1e-10)
    for row, values in zip(h.coefficients, expected.T, strict=True):
        written = sympy.lambdify(NAMES, formula(h.terms, row, h.origin, h.scale, NAMES))
        np.testing.assert_allclose(written(*ys.T), values, rtol=1e-9)
