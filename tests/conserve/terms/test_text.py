import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conserve._terms._formula import rounding_errors
from conserve._terms._text import concise


@pytest.mark.parametrize(
    "value, error, text",
    [
        (9.8063, 0.0031, "9.806(3)"),
        (6.2e7, 5e6, "6.2(5)e7"),
        (3.84e-5, 2e-6, "3.8(2)e-5"),
        (0.15, 0.00096, "0.150(1)"),
        (2.0, 0.0, "2"),
    ],
)
def test_an_error_stands_in_units_of_the_last_digit(value, error, text):
    assert concise(value, error) == text


@given(st.floats(1e-30, 1e30), st.floats(1e-9, 10))
def test_a_concise_value_is_within_its_error(value, share):
    head, _, tail = concise(value, share * value).partition("(")
    assert abs(float(head + tail.partition(")")[2]) - value) <= 0.53 * share * value


def test_correlated_values_are_rounded_by_their_conditional_errors():
    rho = 1 - 1e-6
    covariance = np.array(
        [[4, 2 * rho, 0, 0], [2 * rho, 1, 0, 0], [0, 0, 9, 0], [0] * 4]
    )
    given_the_other = np.sqrt(1 - rho**2)
    expected = [6 * given_the_other, 3 * given_the_other, 3, 0]
    np.testing.assert_allclose(rounding_errors(covariance), expected, rtol=1e-6)
