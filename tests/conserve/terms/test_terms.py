import jax
import jax.numpy as jnp
import numpy as np
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from conserve._terms import (
    FAMILIES,
    Atoms,
    Domain,
    Terms,
    proposals,
    shapes,
    stack,
    sum_gradient,
    term_gradients,
    term_steepness,
    term_values,
    union,
)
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


def every_group():
    """Each family's proposals and shapes, on three positive columns and another."""
    x = np.random.default_rng(0).uniform([1, 1, 0.2, -1], [1.5, 2, 3, 1], (30, 4))
    domain = Domain(x, np.eye(4), np.zeros(4))
    fitted = [Atoms(*shape.build(shape.starts[0])) for shape in shapes(domain)]
    return x, [*proposals(domain), *map(Terms.powers, fitted)]


def test_every_family_has_the_gradients_of_finite_differences():
    x, groups = every_group()
    terms = union(groups)[0] + groups[0] * groups[-1]
    steps = 1e-6 * np.eye(4)
    expected = np.stack(
        [(term_values(terms, x + s) - term_values(terms, x - s)) / 2e-6 for s in steps]
    )
    np.testing.assert_allclose(term_gradients(terms, x), expected, 1e-5, 1e-6)
    v = np.random.default_rng(1).normal(size=len(terms))
    np.testing.assert_allclose(sum_gradient(terms, v, x), expected @ v, 1e-5, 1e-5)
    single = terms.degrees() == 1
    np.testing.assert_allclose(
        term_steepness(terms, x, np.ones(4))[:, single],
        np.sum(expected**2, axis=0)[:, single],
        1e-4,
        1e-6,
    )
    np.testing.assert_array_equal(terms.support(), expected.any(axis=1).T)


def test_every_family_prints_and_restores_what_it_computes():
    x, groups = every_group()
    by_family = {group.atoms[0].family: group for group in groups}
    assert {f.name for f in by_family} == set(FAMILIES) - {"expression", "tanh"}
    for family, terms in by_family.items():
        v, names = np.linspace(1.1, 2.3, len(terms)), list("abcd")
        written = sympy.lambdify(
            names, formula(terms, v, np.zeros(4), np.ones(4), names)
        )
        np.testing.assert_allclose(written(*x.T), term_values(terms, x) @ v, rtol=1e-9)
        assert FAMILIES[family.name].restore(family.constants(), 1) == family
