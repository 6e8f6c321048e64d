import pathlib
import runpy

EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / name))["main"]()


def test_two_lines_make_a_neural_ode_conserve():
    drifts = run("neural_ode.py")
    assert drifts["conserving"] < 1e-5 and drifts["plain"] > 0.1


def test_a_learned_correction_improves_the_known_field_and_keeps_its_invariant():
    errors = run("hybrid_field.py")
    assert errors["hybrid"] < errors["known physics"] / 10
    assert errors["hybrid's momentum"] < 1e-5


def test_a_pytree_state_keeps_both_invariants():
    drifts = run("pytree_state.py")
    assert len(drifts) == 2 and max(drifts.values()) < 1e-5
