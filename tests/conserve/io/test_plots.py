import io
import pathlib
import xml.etree.ElementTree

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import conserve
from conserve._fit._history import columns
from conserve._io._plots import draw_levels, plot_rollouts
from conserve._io._rollouts import Rollout

NAMES = ["$\\oops{$", "a\x1b\n" + "long " * 40]
TS = np.linspace(0, 6, 30)
RADII = np.linspace(0.5, 2, 10)
MODELS = pathlib.Path(__file__).parents[1] / "models/format-1"


def circles():
    angles = TS + np.arange(10)[:, None]
    ys = RADII[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    rng = np.random.default_rng(0)
    ys += 1e-3 * rng.normal(size=ys.shape)
    ys[rng.random(ys.shape) < 0.1] = np.nan
    return ys


def render(figure):
    figure.savefig(svg := io.BytesIO(), format="svg")
    xml.etree.ElementTree.fromstring(svg.getvalue())


def test_invariants_are_drawn_with_their_values_level_sets_and_evidence():
    data = conserve.Trajectories(TS, circles(), names=NAMES)
    found = conserve.discover(data, key=jax.random.key(0))
    swapped = conserve.Trajectories(TS, circles()[..., ::-1], names=NAMES[::-1])
    figure = conserve.plot_invariants(found, swapped)
    evidence, along, change, plane = figure.axes
    assert evidence.patches[0].get_width() == found.evidence[0].scatter
    for line, radius in zip(along.lines, RADII, strict=True):
        np.testing.assert_allclose(line.get_ydata(), radius**2, atol=0.02)
    assert max(np.abs(line.get_ydata()).max() for line in change.lines) < 0.02
    [contours] = plane.collections
    for level, lines in zip(contours.levels, contours.allsegs, strict=True):
        np.testing.assert_allclose(
            np.sum(np.concatenate(lines) ** 2, 1), level, atol=0.02
        )
    assert len(contours.levels) == 6 and plane.get_xlabel() == NAMES[0]
    render(figure)


def test_a_models_level_sets_are_a_slice_through_a_marked_sample(x64):
    model = conserve.load(MODELS / "network.conserve")
    ys = np.random.default_rng(0).uniform(0, 3, (2, 30, 3))
    figure = conserve.plot_invariants(model, conserve.Trajectories(TS, ys))
    plane = figure.axes[2]
    pair = [model.names.index(x) for x in (plane.get_xlabel(), plane.get_ylabel())]
    [state] = ys[(ys[..., pair] == plane.lines[0].get_xydata()).all(axis=-1)]
    [contours] = plane.collections
    state[pair] = np.concatenate(contours.allsegs[2])[0]
    assert model.invariants(state) == pytest.approx(contours.levels[2], abs=1e-4)
    render(figure)


def test_without_an_invariant_the_runs_are_drawn():
    data = conserve.Trajectories(TS, np.exp(-TS)[None, :, None])
    figure = conserve.plot_invariants(
        conserve.discover(data, key=jax.random.key(0)), data
    )
    np.testing.assert_array_equal(figure.axes[-1].lines[0].get_ydata(), np.exp(-TS))
    render(figure)


def test_predictions_follow_a_run_with_gaps_and_an_empty_run_is_passed_over():
    data = conserve.Trajectories(TS, circles())
    model, ts = conserve.fit(data, key=jax.random.key(0), n_invariants=0), TS[:20]
    true = np.stack([np.cos(ts), np.sin(ts)], axis=1)
    ys = np.stack([true, np.full_like(true, np.nan)])
    ys[0, 0, 1] = np.nan
    figure = conserve.plot_predictions(
        model, conserve.Trajectories(ts, ys, labels=NAMES)
    )
    assert len(figure.axes) == 4
    residuals = figure.axes[2].lines[0].get_ydata()
    np.testing.assert_allclose(
        residuals, true[:, 0] - figure.axes[0].lines[1].get_ydata()
    )
    for ax, seen, column in zip(figure.axes, ys[0].T, true.T, strict=False):
        samples, prediction, *_ = ax.lines
        np.testing.assert_array_equal(samples.get_ydata(), seen[~np.isnan(seen)])
        np.testing.assert_allclose(prediction.get_ydata(), column, atol=1e-2)
    render(figure)


def test_a_wide_state_shows_some_columns_and_a_failure_is_named():
    ys = np.ones((30, 101))
    rollout = Rollout("a", TS, np.where(TS[:, None] < 3, ys, np.nan))
    figure = plot_rollouts([f"u{j}" for j in range(101)], [rollout], [(TS, ys)])
    assert [ax.get_ylabel() for ax in figure.axes[:6]] == [
        f"u{j}" for j in range(0, 101, 20)
    ]
    assert (
        "6 of 101" in figure.get_suptitle() and "failed" in figure.axes[0].get_title()
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_function_without_level_sets_draws_none(value):
    ax, grid = Figure().subplots(), np.stack(np.meshgrid(TS, TS), axis=-1)
    draw_levels(ax, grid, np.full((30, 30), value), np.ones(2), NAMES)
    assert not ax.collections


def test_columns_are_matched_by_name_and_only_unnamed_ones_by_position():
    data = lambda names: conserve.Trajectories(TS, circles(), names=names).names
    assert columns(data(["V", "X"]), ("x", "v")) == [1, 0]
    assert columns(data(None), ("x", "v")) == [0, 1]
    with pytest.raises(ValueError, match="no column 'x'"):
        columns(data(["q", "v"]), ("x", "v"))


@pytest.mark.parametrize("plot", [conserve.plot_invariants, conserve.plot_predictions])
def test_something_else_than_a_result_is_refused(plot):
    with pytest.raises(TypeError, match="Expected a result of"):
        plot("m.conserve", conserve.Trajectories(TS, circles()))
