"""Which columns are bodies or sites, by their names or by a keyword."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

from conserve import Grid, Particles
from conserve._data._structure import Bodies, Sites, layouts


@pytest.mark.parametrize(
    "form", ["{v}{a}{b}", "{v}{a}_{b}", "b{b}_{v}{a}", "B{b}.{v}{a}", "{a}{b}{dot}"]
)
@hypothesis.given(order=st.permutations(range(12)))
def test_bodies_are_found_in_any_order_of_the_columns(form, order):
    cells = [(v, a, b) for v in (0, 1) for a in "xy" for b in (1, 2, 3)]
    cells = [cells[i] for i in order]
    names = [form.format(v="v" * v, a=a, b=b, dot="_dot" * v) for v, a, b in cells]
    bodies = layouts("auto", names)[0]
    for v, columns in enumerate([bodies.positions, bodies.velocities]):
        for (axis, i), column in np.ndenumerate(columns):
            assert cells[column] == (v, "xy"[axis], int(bodies.labels[i][-1]))


@pytest.mark.parametrize("form", ["{}{}_{}", "{}[{},{}]", "{}_{}_{}"])
@hypothesis.given(order=st.permutations(range(40)))
def test_sites_are_found_in_any_order_of_the_columns(form, order):
    cells = [(f, i, j) for f in "uv" for i in range(1, 5) for j in range(7, 12)]
    cells = [cells[i] for i in order]
    (sites,) = layouts("auto", [form.format(*cell) for cell in cells])
    for (f, i, j), column in np.ndenumerate(sites.columns):
        assert cells[column] == (sites.labels[f], i + 1, j + 7)


@pytest.mark.parametrize(
    "names",
    [
        "x y vx vy",
        "x1 y1 x2 y2",
        "x1 y1 vx1 vy1 x2 y2 vx2",
        "u0 u1 u2 u3 u4 u5 u6 u8",
        "u0 u1 u2 u3 u4 u5 u6 u7 total",
    ],
)
def test_names_that_make_no_whole_structure_suggest_none(names):
    assert layouts("auto", names.split()) == []


def test_a_keyword_orders_columns_whose_names_say_nothing():
    names = list("abcdefgh")
    (bodies,), (sites,) = (layouts(x, names) for x in (Particles(2, 2), Grid(4)))
    assert isinstance(bodies, Bodies) and isinstance(sites, Sites)
    assert bodies.positions.tolist() == [[0, 2], [1, 3]]
    assert bodies.velocities.tolist() == [[4, 6], [5, 7]]
    assert sites.columns.tolist() == [[0, 1, 2, 3], [4, 5, 6, 7]]


@pytest.mark.parametrize(
    "structure, size, message",
    [
        (Particles(3), 9, "needs 18 columns.*with_velocities"),
        (Particles(1), 6, "two bodies or more"),
        (Particles(300), 1800, "limit is 256 bodies"),
        (Grid(5), 12, "needs 5 columns for each field"),
        (Grid((4, 4, 4)), 64, "one or two axes"),
        (Grid(4), 20, "limit is 4 fields"),
        ("particles", 8, "not named as"),
        ("lattice", 8, "must be 'auto'"),
        ("auto", 40_000, "32,768 columns"),
    ],
)
def test_a_structure_that_cannot_be_is_refused_at_once(structure, size, message):
    with pytest.raises(ValueError, match=message):
        layouts(structure, [f"c{i}" for i in range(size)])
