import sympy

from conserve._terms._formula import symbols
from conserve._terms._text import write
from conserve._terms._typeset import latex


def test_a_name_that_reads_as_a_formula_or_a_number_is_quoted():
    pairs, two, angle, rate = symbols(["LJ-14", "2", "θ_1", "v'"])
    text = write(0.25 * pairs**2 * sympy.sin(two) + angle * rate)
    assert text == "0.25*`LJ-14`**2*sin(`2`) + v'*θ_1"
    assert latex(pairs * two) == r"\text{“2”} \text{“LJ-14”}"
    assert latex(*symbols([r"a_$\b}"])) == r"\text{“a  b”}"
