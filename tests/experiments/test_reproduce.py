import json
import os
import sys
import types

import numpy as np
import pytest

from experiments import reproduce, workers
from experiments.methods import METHODS, SWEEPS, Method, Sweep
from experiments.run import run
from experiments.settings import Settings


def oracle(data, key, settings):
    """The true system, whose second run fails on seed 1."""
    truth = settings.truth
    bad = truth.test(1)[1][1, 0]

    def predict(ts, y0):
        if (y0 == bad).all(1).any():
            raise RuntimeError("The solver failed.")
        return truth.integrate(ts, y0) + 1e-10

    invariants = next(iter(truth.invariants.values()))
    return types.SimpleNamespace(predict=predict, invariants=invariants)


def diverging(data, key, settings):
    raise FloatingPointError("Training diverged.")


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Runs the command in this process, and returns the runs that it had to do."""
    done = []

    def in_turn(function, calls, jobs):
        for call in calls:
            if call[1].seed == 9:
                raise KeyboardInterrupt
            done.append(call[1])
            yield call, function(*call)

    def command(arguments):
        done.clear()
        reproduce.main([*arguments.split(), "--out", str(tmp_path)])
        return done

    toys = types.SimpleNamespace(oracle=oracle, diverging=diverging)
    monkeypatch.setitem(sys.modules, "toys", toys)
    monkeypatch.setattr(reproduce, "in_parallel", in_turn)
    for name in ("oracle", "diverging"):
        monkeypatch.setitem(METHODS, name, Method(f"toys:{name}"))
    noise = Sweep("Noise", ["spring"], ["diverging"], [{"noise": 0.1}, {"noise": 1.0}])
    monkeypatch.setitem(SWEEPS, "noise", noise)
    return command


def test_tables_show_failures_and_the_papers_numbers(command, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "concernet", METHODS["oracle"])
    monkeypatch.setitem(METHODS, "diverging", Method("toys:diverging", heading="Wild"))
    command("--systems spring --methods concernet diverging --seeds 0 1")
    row = json.loads((tmp_path / "paper/tables.json").read_text())["results"]["spring"]
    error = row["concernet"]["error"]
    assert (error["failed"], error["rollouts"], error["mean"]) == (1, 20, None)
    assert error["by_seed"][0] < 1e-18 and error["median"] < 1e-18
    assert row["concernet"]["r2"]["energy"]["mean"] == pytest.approx(1)
    assert row["concernet"]["cpu_seconds"]["mean"] > 0
    assert row["diverging"]["failures"] == ["Training diverged."] * 2
    text = (tmp_path / "paper/tables.md").read_text(encoding="utf-8")
    for part in ("1 of 20 failed", "∞ (∞), 20 of 20 failed", "9.2e-3 ± 5.6e-3", "Wild"):
        assert part in text
    assert "Reduced" not in text
    figures = {path.stem for path in tmp_path.glob("paper/*.png")}
    assert figures == {"contours", "rollouts"}


def test_a_quick_run_says_so_and_draws_the_rod(command, tmp_path, capsys):
    command("--systems heat --methods oracle --quick")
    assert "Reduced run" in capsys.readouterr().out
    assert (tmp_path / "paper-quick/heat.png").stat().st_size > 10_000


def test_a_quick_run_has_fewer_methods_unless_they_are_named(command, monkeypatch):
    sweep = Sweep("", ["spring"], ["oracle", "diverging"], quick_methods=["diverging"])
    monkeypatch.setitem(SWEEPS, "paper", sweep)
    monkeypatch.setattr(reproduce, "report", lambda *_: None)
    assert len(command("--quick")) == 1
    assert len(command("--quick --methods oracle diverging")) == 1
    assert len(command("--seeds 0")) == 2


def test_it_resumes_but_reuses_no_run_of_other_settings(command, monkeypatch):
    with pytest.raises(SystemExit, match="130"):
        command("--sweeps noise --seeds 0 9")
    again = command("--sweeps noise --seeds 0 1")
    assert [(s.noise, s.seed) for s in again] == [(0.1, 1), (1, 0), (1, 1)]
    assert not command("--sweeps noise --seeds 1")
    assert len(command("--sweeps noise --seeds 1 --quick")) == 2
    monkeypatch.setattr("experiments.store.source_hash", lambda *_: "edited")
    assert len(command("--sweeps noise --seeds 1")) == 2


@pytest.mark.parametrize("arguments", ["--systems sprung", "--jobs 0", "--seeds -1"])
def test_bad_flags_are_refused(arguments, command):
    with pytest.raises(SystemExit, match="2"):
        command(arguments)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs affinity")
def test_a_worker_has_one_core():
    [(_, cores)] = workers.in_parallel(os.sched_getaffinity, [(0,)], jobs=1)
    assert len(cores) == 1


def test_the_projection_cuts_the_springs_violation():
    settings = Settings("spring", seed=7, n_times=20, quick=True)
    free, kept = (run(METHODS[m].function, settings) for m in ("baseline", "concernet"))
    assert "r2" not in free and kept["r2"] > 0.98
    assert np.mean(kept["violation"]) < np.mean(free["violation"]) / 10
