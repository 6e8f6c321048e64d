import json
import pathlib
import runpy
import shutil
import signal
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import conserve
from conserve._neural import _loop, train

HERE = pathlib.Path(__file__).parent
RELEASED = runpy.run_path(str(HERE / "released" / "write.py"))
ADAM = optax.adam(1e-3)


def noisy(w, batch, key):
    return jnp.mean((w - batch + jax.random.normal(key)) ** 2)


def fit(folder, **changes):
    options = {
        "module": jnp.zeros(2, jnp.float32),
        "loss": noisy,
        "items": np.arange(14.0).reshape(7, 2),
        "optimiser": ADAM,
        "key": jax.random.key(0),
        "steps": 900,
        "batch_size": 2,
    }
    return train(**options | changes, checkpoint=folder)


def saved_steps(folder):
    with np.load(folder / "checkpoint.npz") as file:
        return len(file["losses"])


def interrupt(folder, monkeypatch, **changes):
    def update(bar, _):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_loop.tqdm, "update", update)
        fit(folder, **changes)


def assert_equal(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_ctrl_c_saves_and_the_resumed_run_ends_with_the_same_bits(
    tmp_path, monkeypatch
):
    for steps in (250, 500):
        interrupt(tmp_path, monkeypatch)
        assert saved_steps(tmp_path) == steps
    assert_equal(fit(tmp_path), fit(None))
    assert saved_steps(tmp_path) == 900
    assert_equal(fit(tmp_path), fit(None))


def test_an_optimisers_keys_and_bfloat16_moments_are_restored(tmp_path, monkeypatch):
    optimiser = optax.chain(
        optax.add_noise(1.0, 0.5, key=0), optax.adam(1e-3, mu_dtype=jnp.bfloat16)
    )
    interrupt(tmp_path, monkeypatch, optimiser=optimiser)
    assert_equal(fit(tmp_path, optimiser=optimiser), fit(None, optimiser=optimiser))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_process_killed_while_it_writes_resumes_from_the_save_before(tmp_path):
    script = f"""
import os, runpy, signal
from conserve._neural import _loop
_loop.SECONDS_BETWEEN_SAVES = 0
writes = []
def die_in_the_second(descriptor):
    if writes:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
    writes.append(descriptor)
os.fsync = die_in_the_second
runpy.run_path({__file__!r})["fit"]({str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert saved_steps(tmp_path) == 250
    assert_equal(fit(tmp_path), fit(None))
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    shutil.copy(HERE / "checkpoint-format-1.npz", tmp_path / "checkpoint.npz")
    assert saved_steps(tmp_path) == 250
    for resumed, unbroken in zip(fit(tmp_path), fit(None), strict=True):
        np.testing.assert_allclose(resumed, unbroken, rtol=1e-4)


def test_a_finished_run_goes_on_as_if_it_had_been_planned_so(tmp_path):
    for steps in (300, 620, 900):
        result = fit(tmp_path, steps=steps)
    assert_equal(result, fit(None))
    decaying = optax.adam(optax.cosine_decay_schedule(1e-3, 1000))
    with pytest.raises(ValueError, match="keep the schedule of its 900 steps"):
        fit(tmp_path, steps=1000, optimiser=decaying)


def test_the_best_weights_and_an_early_stop_are_resumed(tmp_path, monkeypatch):
    options = {"validation": np.full((3, 2), 0.1), "every": 100, "patience": 3}
    unbroken = fit(None, **options)
    assert 300 <= len(unbroken[1]) < 900
    for _ in range(2):
        interrupt(tmp_path, monkeypatch, **options)
    for _ in range(2):
        assert_equal(fit(tmp_path, **options), unbroken)
    with pytest.raises(ValueError, match="differs in its validation data"):
        fit(tmp_path)


def test_an_iterator_is_wound_forward_to_the_saved_step(tmp_path):
    pieces = lambda: (np.arange(14.0).reshape(7, 2) + i for i in range(9))
    fit(tmp_path, items=pieces(), steps=7)
    resumed = fit(tmp_path, items=pieces(), steps=20)
    assert_equal(resumed, fit(None, items=pieces(), steps=20))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Training stalled")
@pytest.mark.parametrize("stage", RELEASED["STAGES"])
def test_every_stage_goes_on_from_the_checkpoint_of_a_release(stage, tmp_path):
    shutil.copy(HERE / "released" / f"{stage}.npz", tmp_path / "checkpoint.npz")
    run = RELEASED["run"]
    resumed, unbroken = run(stage, 6, tmp_path), run(stage, 6, None)
    assert eqx.tree_equal(resumed, unbroken, rtol=1e-4, atol=1e-6)


def test_an_old_checkpoint_resumes_on_data_that_map_no_longer_rounds(
    tmp_path, monkeypatch
):
    shutil.copy(HERE / "released" / "field.npz", tmp_path / "checkpoint.npz")
    build, run = conserve.Trajectories, RELEASED["run"]
    monkeypatch.setattr(conserve, "Trajectories", lambda ts, ys: build(ts, ys * 1.01))
    with pytest.raises(ValueError, match="differs in its data"):
        run("field", 6, tmp_path)
    monkeypatch.setattr(
        conserve, "Trajectories", lambda ts, ys: build(ts, ys * (1 + 1e-7))
    )
    with pytest.warns(match="more precise"):
        assert len(run("field", 6, tmp_path)[1]) == 6


LATE_DROP = optax.piecewise_constant_schedule(1e-3, {700: 0.1})


@pytest.mark.parametrize(
    "changes, named",
    [
        ({"items": np.arange(1.0, 15).reshape(7, 2)}, "data"),
        ({"key": jax.random.key(1)}, "key"),
        ({"steps": 899}, "number of steps"),
        ({"batch_size": 3}, "batch size"),
        ({"module": np.ones(2, np.float32)}, "initial module"),
        ({"optimiser": optax.adam(LATE_DROP)}, "optimiser"),
        ({"optimiser": optax.adamw(1e-3)}, "optimiser"),
        ({"loss": lambda *args: noisy(*args) ** 2}, "loss"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(changes, named, tmp_path):
    fit(tmp_path)
    before = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(ValueError, match=f"differs in its {named}"):
        fit(tmp_path, **changes)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    fit(tmp_path)
    path = tmp_path / "checkpoint.npz"
    for content in (path.read_bytes()[:-200], b"", b"a,b\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            fit(tmp_path)
    for arrays in ({"x": np.ones(2)}, {"header": np.array({}, object)}):
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match="is no checkpoint"):
            fit(tmp_path)
    np.savez(path, header=json.dumps({"format": "conserve-checkpoint", "version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        fit(tmp_path)
