"""Describe the public interface of whichever `conserve` is imported.

`python record.py interface-COMMIT.json`, with a release on the path, writes a fixture
that `test_release.py` holds later versions to. Never write one from unreleased code.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pathlib
import re
import sys
import tempfile

import numpy as np

import conserve
from conserve._cli import main

SPECIAL_METHODS = ["__call__", "__getitem__", "__len__"]


def parameters(function):
    """Each parameter's name, kind and default."""
    text = lambda value: getattr(value, "__name__", repr(value))
    default = lambda p: None if p.default is p.empty else text(p.default)
    return [
        [p.name, p.kind.description, default(p)]
        for p in inspect.signature(function).parameters.values()
    ]


def spring():
    """A spring beside a decay: one invariant, and room to refuse another."""
    ts = np.linspace(0, 6, 30)
    runs = [r * np.exp(-1j * (ts + 5 * r)) for r in np.linspace(1, 2, 8)]
    decays = np.cos(np.arange(8))[:, None] * np.exp(-ts / 2)
    ys = np.stack([np.real(runs), np.imag(runs), decays], axis=-1)
    ys += 0.01 * np.random.default_rng(5).normal(size=ys.shape)
    return conserve.Trajectories(ts, ys, names=["x", "v", "z"])


def printed_json(folder):
    """What each command prints of a spring. It leaves `model.conserve` in `folder`."""
    data, table, model = spring(), folder / "runs.csv", folder / "model.conserve"
    rows = [
        np.column_stack([np.full_like(ts, run), ts, ys])
        for run, (ts, ys) in enumerate(zip(data.ts, data.ys, strict=True))
    ]
    np.savetxt(table, np.vstack(rows), delimiter=",", header="run,t,x,v,z", comments="")
    commands = {
        "discover": [table],
        "fit": [table, "-o", model, "--states", "x,v", "--effort", "0.1"],
        "predict": [model, "--start", "1,0", "--duration", "1"],
    }
    printed = {}
    for command, words in commands.items():
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([command, *map(str, words), "--json", "--quiet"]) == 0
        printed[command] = json.loads(out.getvalue())
    return printed


def keys(value, path=""):
    """Every path into a JSON value, with the type at its end."""
    if isinstance(value, dict):
        return {k for name, x in value.items() for k in keys(x, f"{path}.{name}")}
    if isinstance(value, list):
        return {f"{path}: list"} | {k for x in value for k in keys(x, f"{path}[]")}
    return {f"{path}: {type(value).__name__}"}


def _python():
    signatures, attributes = {}, {}
    for name in conserve.__all__:
        value = getattr(conserve, name)
        # A class with private arguments is a result, which users do not construct.
        if not any(p[0].startswith("_") for p in parameters(value)):
            signatures[name] = parameters(value)
        # The solver's members are diffrax's interface.
        if not inspect.isclass(value) or name == "ProjectedSolver":
            continue
        members = {m for m in vars(value) if m[0] != "_" or m in SPECIAL_METHODS}
        methods = {m for m in members if inspect.isfunction(getattr(value, m))}
        for method in sorted(methods):
            signatures[f"{name}.{method}"] = parameters(getattr(value, method))
        section = inspect.getdoc(value).partition("Attributes:")[2]
        members |= set(re.findall(r"^    (\w+):", section, re.MULTILINE))
        if dataclasses.is_dataclass(value):
            members |= {f.name for f in dataclasses.fields(value) if f.name[0] != "_"}
        attributes[name] = sorted(members - methods)
    return {"signatures": signatures, "attributes": attributes}


def _flags():
    """Each flag of each command, with each of its choices or with one valid value."""
    from conserve._cli._arguments import _parsers

    samples = {
        "plot": "a.png",
        "time_format": "%Y",
        "delimiter": ";",
        "encoding": "utf8",
    }
    values = lambda action: action.choices or [samples.get(action.dest, "2")]
    return {
        command: [
            f"{flag} {value}".strip()
            for action in parser._actions
            for flag in action.option_strings
            for value in ([""] if action.nargs == 0 else values(action))
        ]
        for command, parser in _parsers()[1].items()
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        printed = printed_json(pathlib.Path(temporary))
    interface = _python() | {
        "flags": _flags(),
        # Whether there is anything to note is not part of the interface.
        "json": {k: sorted(keys(v) - {".notes[]: str"}) for k, v in printed.items()},
    }
    section = lambda entries: ",\n".join(
        f"  {json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items()
    )
    text = ",\n".join(f' "{k}": {{\n{section(v)}\n }}' for k, v in interface.items())
    pathlib.Path(sys.argv[1]).write_text(f"{{\n{text}\n}}\n")
