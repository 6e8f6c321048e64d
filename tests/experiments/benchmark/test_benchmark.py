import json
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conserve
import systems
from experiments.benchmark import accuracy, report, solver, states, step, timing
from experiments.benchmark.__main__ import ROWS, parse
from experiments.paper.recipe import Field, Recipe

KEYS = jax.random.split(jax.random.key(0))


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def torch_side(name):
    pytest.importorskip("torchdiffeq")
    return pytest.importorskip(f"experiments.benchmark.torch_{name}")


def projected(activation=jnp.tanh):
    net = conserve.InvariantNet(4, 1, activation=activation, key=KEYS[0])
    return conserve.ProjectedField(Field(4, activation, KEYS[1]), net)


def test_the_pairwise_loss_is_the_square_ratio_loss():
    models, h = torch_side("models"), normal(3, 7, 2) + np.arange(3)[:, None, None]
    theirs = models.pairwise_loss(models.tensor(h)).item()
    assert theirs == pytest.approx(float(conserve.square_ratio_loss(h)), rel=1e-5)


@pytest.mark.parametrize("activation", [jnp.tanh, jax.nn.relu])
def test_the_same_weights_give_the_same_projected_field(activation):
    models, field, ys = torch_side("models"), projected(activation), normal(5, 4)
    copy = models.to_torch(field)
    ours = jax.jit(jax.vmap(lambda y: field(0.0, y)))(ys)
    np.testing.assert_allclose(copy(models.tensor(ys)).detach(), ours, atol=1e-6)
    assert eqx.tree_equal(models.to_jax(copy, activation), field)


def test_the_same_weights_give_the_same_rollouts():
    other, field = torch_side("solver"), projected()
    problem = np.linspace(0, 3, 4), normal(3, 4), 1e-6
    ours, _ = solver.rollouts(solver.field_only(field), *problem)
    theirs, evaluations = other.rollouts(other.Counted(field), *problem)
    np.testing.assert_allclose(theirs, ours, atol=1e-4)
    assert np.abs(theirs[:, -1] - theirs[:, 0]).max() > 0.1
    assert evaluations % 6 == 2


def test_both_sides_train_alike_through_the_solver():
    other, run = torch_side("solver"), (np.arange(6) / 2, normal(6, 4))
    options = {"window": 3, "steps": 4, "tolerance": None}
    theirs, evaluations = other.train_through_solver(projected(), *run, **options)
    ours = solver.train_through_solver(projected(), *run, **options)
    np.testing.assert_allclose(theirs, ours, rtol=1e-4)
    assert evaluations == 4


def test_the_pytorch_recipe_takes_the_papers_steps_and_learns():
    data, recipe = systems.SYSTEMS["spring"].observe(0), Recipe(jnp.tanh, None, 8, 0)
    stages, _ = torch_side("recipe").concernet(data, recipe, 0)
    assert [len(stage.value) for stage in stages] == [8 * 5, 8 * 50]
    assert all(s.value[-5:].mean() < s.value[:5].mean() for s in stages)


@pytest.mark.parametrize("invariant", [None, projected().invariants])
def test_the_listed_products_are_those_of_the_gradient(invariant):
    field, ys = Field(4, jnp.tanh, KEYS[0]), jnp.ones((7, 4))
    gradient = jax.jit(lambda ys: step.gradient(field, invariant, ys, ys))
    dots = [
        line
        for line in gradient.lower(ys).as_text().splitlines()
        if "dot_general" in line and "100x" in line and "x1x" not in line
    ]
    shapes = step.products(7, 4, 100, invariant is not None)
    wide = [line for line in dots if "100x100" in line]
    assert len(wide) == sum(shape.count(100) == 2 for shape in shapes)
    narrow = 5 if invariant is None else 7
    assert step.flops(shapes) == 2 * 7 * 100 * (100 * len(wide) + 4 * narrow)


def test_every_repeat_of_the_products_counts():
    [a], [b] = step.operands([(3, 2, 4)])
    left, product = np.array(a), np.zeros((3, 4))
    for steps in (1, 2, 3):
        left[0, 0] = product[0, 0]
        product, before = left @ b, product
        assert not np.allclose(product, before)
        np.testing.assert_allclose(step.multiply([a], [b], steps)[0], product, 1e-5)


def test_the_rod_is_the_heat_system():
    heat, ts = systems.SYSTEMS["heat"], np.linspace(0, 0.3, 4)
    true = heat.integrate(ts, heat.initial(np.random.default_rng(0), 2))
    rod = states.rod(101, ts, 2, np.random.default_rng(0))
    np.testing.assert_allclose(rod, true, atol=1e-9)


def test_compiling_is_counted_once_and_only_in_the_first_call():
    assert timing.covered([(1, 2), (0, 4), (3, 5), (7, 8)]) == 6
    call = jax.jit(lambda: jnp.arange(3) + 1)
    assert timing.timed(call).compiling > 0
    assert timing.timed(call).compiling == 0


def test_calls_take_turns_after_warming_up():
    order = []
    series = timing.in_turns({x: lambda x=x: order.append(x) for x in "ab"}, 2)
    assert "".join(order) == "ababab"
    assert series["b"].seconds.shape == (2,)


def test_a_speed_up_is_the_median_of_the_repeats_ratios():
    assert str(report.ratio([30, 40, 900], [1, 2, 10])) == "30× (20–90)"


def test_a_fixed_cost_does_not_hide_quadratic_growth():
    cells = report.growth([1, 10, 100], [report.Spread(t) for t in (1, 1, 100)])
    assert cells["log–log slope"].median == pytest.approx(1)
    assert cells["of the last two"].median == pytest.approx(2)


@pytest.mark.parametrize("errors", [(2, 0.5), (0.5, 2), (np.nan, 0.5)])
def test_a_faster_but_worse_model_is_given_no_speed_up(errors):
    goals, good = [accuracy.Trial(1, 1, 100)] * 2, accuracy.Trial(1, 0.5, 1)
    assert accuracy.compare([good, good], goals)["speed-up"].median == 100
    cells = accuracy.compare([good, accuracy.Trial(*errors, 1)], goals)
    assert cells["as good"] == "1 of 2" and "speed-up" not in cells


def test_a_table_is_saved_with_every_repeat(tmp_path):
    rows = [{"a": "x"}, {"time": report.Spread([0.001, 0.004, 0.002], "ms")}]
    report.save(tmp_path / "row", [report.Table("T", rows)], {"CPU": "c"}, quick=True)
    text = (tmp_path / "row.md").read_text(encoding="utf-8")
    assert text.startswith("Reduced run") and "|   | 2 ms (1–4) |" in text
    [table] = json.loads((tmp_path / "row.json").read_text())["tables"]
    assert table["rows"][1]["time"] == {"values": [1, 4, 2], "unit": "ms"}


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ("--repeats 0", "at least 1"),
        ("--cores 99999", "must be from 1"),
        ("--rows recipe", r".[benchmark]"),
    ],
)
def test_bad_options_are_refused_before_any_work(argv, message, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(SystemExit):
        parse(argv.split())
    assert message in capsys.readouterr().err


def test_the_command_saves_a_row_without_loading_pytorch(tmp_path, request):
    script = f"""
import sys
from experiments.benchmark import __main__, report, {", ".join(ROWS)}
step.measure = lambda *options: [report.Table("T", [{{"options": options}}])]
__main__.main(["--rows", "step", "--quick", "--repeats", "2", "--out", sys.argv[1]])
assert "torch" not in sys.modules
"""
    command = [sys.executable, "-c", script, tmp_path]
    subprocess.run(command, check=True, cwd=request.config.rootpath)
    text = (tmp_path / "step.md").read_text(encoding="utf-8")
    assert "JAX device" in text and "(2, True)" in text
