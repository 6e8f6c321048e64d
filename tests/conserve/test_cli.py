import contextlib
import csv
import inspect
import io
import json
import os
import pathlib
import signal
import subprocess
import sys
import types
import xml.etree.ElementTree

import jax
import numpy as np
import pytest
import sympy

import conserve
from conserve._cli import _arguments, _text, main

NAMES = ("=1+1", "$\\oops{$")
TS = np.linspace(0, 6, 30)
COMMAND = [sys.executable, "-m", "conserve"]


def spring(ts, y0):
    (x, v), c, s = y0, np.cos(ts), np.sin(ts)
    return np.stack([x * c + v * s, v * c - x * s], axis=-1)


def run(*words):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(word) for word in words])
    out.seek(0)
    return types.SimpleNamespace(code=code, out=out.read(), err=err.getvalue())


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(word))


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return header, np.array([[float(x or "nan") for x in row[1:]] for row in rows])


def assert_refused(result, code, message):
    assert (result.code, result.out) == (code, "")
    assert result.err.count("\n") == 1 and message in result.err


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("cli") / "runs.csv", np.random.default_rng(0)
    lines = [f"run,t,{','.join(NAMES)}"]
    for i, y0 in enumerate(rng.uniform(-1, 1, (10, 2))):
        ys = spring(TS, y0) + 1e-3 * rng.normal(size=(len(TS), 2))
        lines += [f"@{i},{t},{x},{v}" for t, (x, v) in zip(TS, ys, strict=True)]
    path.write_text("\n".join(lines))
    return path


@pytest.fixture(scope="module")
def fitted(runs):
    result = run("fit", runs, "-o", runs.with_name("m.conserve"), "--json")
    assert result.code == 0, result.err
    return strict(result.out)


@pytest.fixture(scope="module")
def model(fitted):
    return fitted["model"]


def test_help_has_examples_and_imports_nothing_heavy():
    script = (
        "import sys; from conserve._cli import main\n"
        "for words in ([], ['discover'], ['fit'], ['predict']):\n"
        "    assert main([*words, '--help']) == 0\n"
        "assert not {'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert out.count("examples:") == 4


def test_every_example_in_the_help_parses():
    for line in "\n".join(_arguments._EXAMPLES.values()).splitlines():
        _, command, *words = line.partition(">")[0].split()
        assert _arguments.parse([command, *words]).command == command


def test_every_keyword_of_the_reader_has_a_flag():
    parameters = inspect.signature(conserve.read_trajectories).parameters.values()
    keywords = {p.name for p in parameters if p.kind == p.KEYWORD_ONLY}
    assert keywords == set(_arguments.READER)


def test_discover_reports_on_stdout_and_its_progress_on_stderr(runs, tmp_path):
    result = run("discover", runs, "--plot", tmp_path / "laws.SVG")
    assert result.code == 0 and result.out.startswith("Found 1 invariant.")
    assert "Read 300 samples in 10 runs" in result.err
    assert (
        xml.etree.ElementTree.parse(tmp_path / "laws.SVG").getroot().tag.endswith("svg")
    )
    assert not jax.config.jax_enable_x64


def test_discover_gives_the_librarys_answer_as_json(runs, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(runs.read_bytes())))
    result = run("discover", "--json", "-", "-q", "--seed", 3, "--noise", "1e-3,2e-3")
    data, key = conserve.read_trajectories(runs), jax.random.key(3)
    found, answer = (
        conserve.discover(data, key=key, noise=[1e-3, 2e-3]),
        strict(result.out),
    )
    assert result.err == "" and answer["names"] == list(NAMES)
    assert answer["formulas"] == [str(sum(sympy.Symbol(name) ** 2 for name in NAMES))]
    assert answer["evidence"][0]["scatter"] == found.evidence[0].scatter


def test_json_has_null_for_what_is_not_finite(capsys):
    _text.show_json({"a": np.array([[np.nan, 1]]), "b": (np.float32("inf"),)})
    assert strict(capsys.readouterr().out) == {"a": [[None, 1]], "b": [None]}


def test_fit_saves_the_model_that_it_reports(fitted):
    loaded = conserve.load(fitted["model"])
    assert loaded.n_invariants == fitted["n_invariants"] == 1
    assert loaded.held_out_error.tolist() == fitted["held_out_error"]


def test_fit_passes_its_options_on_and_draws(runs, model, tmp_path, monkeypatch):
    given = {}
    monkeypatch.setattr(
        conserve, "fit", lambda _, **o: given.update(o) or conserve.load(model)
    )
    flags = ["--n-invariants", 0, "--latent-size", 1, "--effort", 0.5, "--noise", 0.1]
    flags += ["--checkpoint", tmp_path / "c", "--plot", tmp_path / "p.png", "-q"]
    result = run("fit", runs, "-o", tmp_path / "m", *flags)
    assert result.out.startswith("A model of 2 states") and result.err == ""
    expected = {"n_invariants": 0, "latent_size": 1, "effort": 0.5, "noise": 0.1}
    assert given.items() >= (expected | {"checkpoint": str(tmp_path / "c")}).items()
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flags, ts",
    [
        (["--start", "-0.5,0.2", "--duration", 20], np.linspace(0, 20, 201)),
        (["--start", "-.5,.2", "--duration", "-1e0", "--samples", 3], [0, -0.5, -1]),
        (["--start", f"{NAMES[1]}=0.2, {NAMES[0]}=-0.5", "--times", "1,3"], [1, 3]),
    ],
)
def test_predict_follows_the_closed_form(model, flags, ts):
    header, values = table(run("predict", model, *flags).out)
    assert header == ["run", "t", "'=1+1", NAMES[1]]
    np.testing.assert_allclose(values[:, 0], ts)
    np.testing.assert_allclose(values[:, 1:], spring(ts, [-0.5, 0.2]), atol=5e-3)


def test_predict_matches_columns_by_name_and_starts_after_a_gap(model, tmp_path):
    ys = spring(TS, [0.3, 0.4])
    rows = [f"+a,{1.7e9 + t},{v},{x}" for t, (x, v) in zip(TS, ys, strict=True)]
    rows[0] = rows[0].rpartition(",")[0] + ",-999"
    (path := tmp_path / "new.csv").write_text(
        "\n".join([f"run,t,{NAMES[1]},=1+1", *rows])
    )
    out, flags = tmp_path / "out.csv", ["--missing", "-999", "--json"]
    result = run(
        "predict", model, "-o", out, path, *flags, "--plot", tmp_path / "p.pdf"
    )
    [answer], (_, values) = strict(result.out)["runs"], table(out.read_text())
    assert answer["label"] == "+a" and out.read_text().count("\n'+a,") == len(TS) - 1
    assert (
        values[:, 0].tolist() == answer["ts"] and values[:, 1:].tolist() == answer["ys"]
    )
    np.testing.assert_allclose(values[:, 0], 1.7e9 + TS[1:], rtol=1e-15)
    np.testing.assert_allclose(values[:, 1:], ys[1:], atol=2e-3)
    assert run("predict", model, out).code == 0


def test_a_failed_prediction_keeps_the_other_runs_and_fails(model):
    starts = ["--start", "0.5,0", "--start", "1e200,0"]
    result = run("predict", model, *starts, "--times", "1", "-q")
    assert result.code == 1 and result.out.endswith("\n1,1.0,,\n")
    np.testing.assert_allclose(
        table(result.out)[1][0, 1:], spring(1, [0.5, 0]), atol=2e-3
    )
    warning, error = result.err.splitlines()
    assert "far outside the data" in warning and "solver failed in 1 of 2" in error


@pytest.mark.slow
def test_a_new_process_predicts_the_same_bits_and_survives_a_closed_pipe(model, x64):
    flags = ["--start", "0.5,0.1", "--duration", "8", "--samples", "1001", "-q"]
    command = [*COMMAND, "predict", model, *flags, *["--start", "0.1,0.2"] * 9]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as process:
        _, values = table("".join(process.stdout.readline() for _ in range(1002)))
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)
    ts = np.pad(values[:, 0], (1, 22), "edge")
    assert np.array_equal(
        conserve.load(model).predict(ts, [0.5, 0.1], throw=False)[1:1002], values[:, 1:]
    )


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_ends_with_one_line_and_writes_nothing(runs, tmp_path):
    command = [*COMMAND, "fit", runs, "-o", tmp_path / "m"]
    # A job in the background ignores SIGINT, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=-1, text=True) as process:
        signal.signal(signal.SIGINT, before)
        next(line for line in process.stderr if line.startswith("Fitting"))
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (
            "conserve: interrupted.\n",
            130,
        )
    assert os.listdir(tmp_path) == []


def test_a_swallowed_ctrl_c_is_repeated_and_spares_the_clean_up():
    script = """
import contextlib, signal, time
from conserve._cli import _main
def work(args):
    try:
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        for _ in range(200):
            time.sleep(0.05)
    finally:
        signal.raise_signal(signal.SIGINT)
        print("cleaned up", flush=True)
_main.check_outputs = work
signal.signal(signal.SIGINT, signal.default_int_handler)
_main.main()
"""
    command = [sys.executable, "-c", script, "discover", "x"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (130, "cleaned up\n")


@pytest.mark.parametrize(
    "words, code, message",
    [
        ("find RUNS", 2, "invalid choice"),
        ("discover", 2, "FILE"),
        ("discover RUNS --seed -1", 2, "--seed"),
        ("discover RUNS --noise nan", 2, "--noise"),
        ("discover RUNS --plot laws.txt", 2, ".png"),
        ("discover RUNS --skip-lines 9-3", 2, "--skip-lines"),
        ("discover RUNS --skip-lines 1,2-", 1, "no rows"),
        ("discover absent.csv", 1, "absent.csv: No such file"),
        ("discover RUNS --states q", 1, "--states names 'q'"),
        ("discover RUNS --time t --time-step 1", 1, "either --time or --time-step,"),
        ("discover RUNS -q --n-invariants 5", 1, "--n-invariants is 5"),
        ("fit RUNS", 2, "-o"),
        ("fit RUNS -o absent/m", 1, "folder does not exist"),
        ("fit RUNS -o .", 1, "is a folder"),
        ("fit RUNS -o m.png --plot m.png", 2, "same path"),
        ("fit RUNS -o m --checkpoint RUNS", 1, "cannot write in"),
        ("fit RUNS -o RUNS", 1, "is an input"),
        ("fit RUNS -o link", 1, "is an input"),
        ("fit l*k -o RUNS", 1, "is an input"),
        ("fit other.csv -o RUNS", 1, "is no model file"),
        ("predict MODEL RUNS -o MODEL", 1, "is an input"),
        ("predict MODEL", 2, "either --start or files"),
        ("predict MODEL --start 1,0", 2, "--duration"),
        ("predict MODEL --start 1 --duration 1", 2, "2 columns"),
        ("predict MODEL --start 1,inf --duration 1", 2, "2 columns"),
        ("predict MODEL --start 1,0 --times 2,1", 2, "away from 0"),
        ("predict MODEL RUNS -q --states 2", 1, "no column"),
        ("predict RUNS RUNS", 1, "not a model file"),
        ("predict EXTERNAL RUNS", 1, "own function 'energy'"),
    ],
)
def test_an_error_is_one_line(words, code, message, runs, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(conserve, "fit", lambda *_, **__: pytest.fail("work began"))
    pathlib.Path("link").symlink_to(runs)
    external = pathlib.Path(__file__).parent / "models/format-1/external.conserve"
    paths, before = (
        {"RUNS": runs, "MODEL": model, "EXTERNAL": external},
        runs.read_bytes(),
    )
    assert_refused(
        run(*(paths.get(word, word) for word in words.split())), code, message
    )
    assert runs.read_bytes() == before and os.listdir() == ["link"]


def test_an_unexpected_error_has_a_traceback_only_on_request(runs, monkeypatch):
    monkeypatch.setattr(conserve, "discover", lambda *_, **__: {}["key"])
    assert_refused(run("discover", runs, "-q"), 1, "unexpected KeyError")
    assert "Traceback" in run("discover", runs, "--traceback").err


def test_keywords_become_flags_but_the_users_own_words_stay():
    message = "run=3.csv: 'time=' isn't it. Pass header=0, decimal=',' or skip_lines=."
    assert _text.with_flags(message, ["run=3.csv"]) == (
        "run=3.csv: 'time=' isn't it. Pass --header 0, --decimal ',' or --skip-lines."
    )


def test_names_cannot_steer_a_terminal_or_a_spreadsheet():
    assert _text.printable("a\x1b[2J\nb") == "a\\x1b[2J\nb"
    assert [_text.cell(x) for x in ("-1", "x-1", "-1+A1", " =A1")] == [
        *("-1", "x-1"),
        *("'-1+A1", "' =A1"),
    ]


@pytest.fixture(scope="module")
def angle(runs):
    """One recording of `x'' = -4.01 x - 0.2 x'`, released from rest at 1."""
    ts, path = np.arange(400) / 20, runs.with_name("angle.csv")
    x = released(ts) + 1e-3 * np.random.default_rng(0).normal(size=len(ts))
    np.savetxt(path, np.c_[ts, x], delimiter=",", header="t,x", comments="")
    return path


def released(ts):
    return np.exp(-ts / 10) * (np.cos(2 * ts) + np.sin(2 * ts) / 20)


def test_discover_adds_velocities_and_gives_the_balance(angle, tmp_path):
    result = run("discover", angle, "--json", "--plot", tmp_path / "laws.png")
    answer = strict(result.out)
    assert result.code == 0 and "--no-velocities" in result.err
    assert answer["names"] == ["x", "x_dot"]
    [balance] = answer["balances"]
    h, rate = (sympy.lambdify(answer["names"], balance[k]) for k in ("formula", "rate"))
    assert (h(1, 0), rate(0, 1)) == pytest.approx((2.005, -0.2), rel=0.01)


def test_flags_add_the_velocities_or_leave_them_out(angle, runs):
    assert "use --velocities" in run("discover", angle, "--no-velocities").out
    answer = strict(run("discover", runs, "--velocities", "--json").out)
    assert len(answer["names"]) == 4


def test_a_model_of_positions_predicts_from_rest_and_from_a_file(angle, tmp_path):
    flags = "-o", tmp_path / "m", "--json", "--plot", tmp_path / "p.png"
    [balance] = strict(run("fit", angle, *flags).out)["balances"]
    assert "x_dot**2" in balance["rate"]
    for start in ([angle], ["--start", 1, "--duration", 10]):
        _, values = table(run("predict", tmp_path / "m", *start).out)
        np.testing.assert_allclose(values[:, 1], released(values[:, 0]), atol=2e-3)


def test_the_measured_pendulum_nearly_keeps_its_energy(data_dir):
    answer = strict(run("discover", data_dir / "pendulum.csv", "--json").out)
    [formula], [evidence] = answer["formulas"], answer["evidence"]
    assert evidence["verdict"] == "approximate" and evidence["drift"] < 0
    h = sympy.lambdify(["theta", "omega"], formula)
    assert (h(0, 0) - h(np.pi, 0)) / (h(0, 1) - h(0, 0)) == pytest.approx(256, rel=0.01)
