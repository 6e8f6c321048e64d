import numpy as np

from experiments import diagnose


def test_escaped_orbits_are_set_apart():
    true = np.ones((3, 2, 4))
    error = np.array([[1.0], [3], [100]]) * np.ones(2)
    predicted = true * np.array([1, 1.5, 3])[:, None, None]
    record = {"true": true, "predicted": predicted, "error": error, "violation": error}
    escaped, stayed, _ = diagnose.kepler([record]).splitlines()
    assert "1 of 3" in escaped and "error 1e+02" in escaped
    assert "2 of 3" in stayed and "error 2," in stayed


def test_a_curved_function_of_the_heat_fits_a_cubic_but_no_line():
    true = np.linspace(-1, 1, 9).reshape(9, 1, 1)
    record = {"true": true, "learned": true**2, "violation": np.ones((9, 1))}
    assert "0.0000 for a line, 1.0000 for a cubic" in diagnose.heat([record])
