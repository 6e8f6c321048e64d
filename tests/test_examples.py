import pathlib
import runpy

EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"


def run(name, *arguments):
    return runpy.run_path(str(EXAMPLES / name))["main"](*arguments)


def test_a_learned_correction_improves_the_known_field_and_keeps_its_invariant():
    errors = run("hybrid_field.py")
    assert errors["hybrid"] < errors["known physics"] / 10
    assert errors["hybrid's momentum"] < 1e-5


def test_a_pytree_state_keeps_both_invariants():
    drifts = run("pytree_state.py")
    assert len(drifts) == 2 and max(drifts.values()) < 1e-5


def test_the_improved_recipe_learns_a_rigid_body_and_keeps_its_momentum():
    errors = run("improved_recipe.py", 0.4)
    assert errors["error"] < 0.1 and errors["drift"] < 0.02


def test_a_seed_sweep_learns_and_a_second_run_resumes_it(tmp_path, compilations):
    main = runpy.run_path(str(EXAMPLES / "seed_sweep.py"))["main"]
    arguments = [str(tmp_path), "--steps", "800", "--seeds", "0", "1"]
    errors = main(arguments)
    assert max(errors) < 0.01 and errors[0] != errors[1]
    assert compilations.count("jit(advance)") == 2
    saved = lambda: {p: p.stat().st_mtime_ns for p in tmp_path.rglob("*.npz")}
    before = saved()
    assert main(arguments) == errors and saved() == before and len(before) == 4
