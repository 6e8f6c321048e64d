"""Programs written against any release keep working."""

import json
import pathlib
import runpy
import tempfile
import types

import jax
import numpy as np
import pytest

import conserve
from conserve._cli import main

FOLDER = pathlib.Path(__file__).parent / "release"
RELEASES = [json.loads(p.read_text()) for p in sorted(FOLDER.glob("interface-*.json"))]
record = types.SimpleNamespace(**runpy.run_path(str(FOLDER / "record.py")))


def released(section):
    """For each name in `section`, what each release that has it recorded."""
    names = dict.fromkeys(name for release in RELEASES for name in release[section])
    return {n: [r[section][n] for r in RELEASES if n in r[section]] for n in names}


def union(section, name):
    return sorted(set().union(*released(section)[name]))


def breaks(released, present):
    """The parameters that were changed, moved or dropped, or wrongly added."""
    positional = lambda parameters: [p for p in parameters if "positional" in p[1]]
    added = [p for p in present if p not in released]
    faults = [p for p in released if p not in present]
    faults += [p for p in added if p[1] != "keyword-only" or p[2] is None]
    return faults or positional(present) * (positional(present) != positional(released))


@pytest.mark.parametrize(
    "present, works",
    [
        (lambda a, b, *, c=1, new=2: 0, True),
        (lambda b, a, *, c=1: 0, False),
        (lambda a, b, new=2, *, c=1: 0, False),
        (lambda a, b, *, c=1, new: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, *, b, c=1: 0, False),
        (lambda a, b: 0, False),
    ],
)
def test_a_signature_may_only_gain_optional_keywords(present, works):
    released = record.parameters(lambda a, b, *, c=1: 0)
    assert (not breaks(released, record.parameters(present))) == works


@pytest.mark.parametrize("name", released("signatures"))
def test_every_released_call_keeps_its_signature(name):
    exported, _, method = name.partition(".")
    assert exported in conserve.__all__
    value = getattr(conserve, exported)
    present = record.parameters(getattr(value, method) if method else value)
    for signature in released("signatures")[name]:
        assert breaks(signature, present) == []


@pytest.mark.parametrize("command", released("flags"))
def test_every_released_flag_is_accepted(command, tmp_path, monkeypatch, capsys):
    for option in union("flags", command):
        monkeypatch.chdir(tempfile.mkdtemp(dir=tmp_path))
        flag = option.split()[0]
        words = {
            "discover": "absent.csv",
            "fit": "absent.csv -o model.conserve",
            "predict": "absent.conserve "
            + {"--start": "--duration 1", "--samples": "absent.csv --duration 1"}.get(
                flag, "absent.csv"
            ),
        }[command]
        words += " --inputs u" * (flag == "--hold-inputs")
        code = main([command, *words.split(), *option.split()])
        out, err = capsys.readouterr()
        if flag in ("-h", "--help"):
            assert code == 0 and "usage" in out
        else:
            # It got past its arguments, to the file.
            assert code == 1 and "absent" in err, (option, err)


def test_the_command_tells_its_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out.startswith("conserve ")


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    return record.printed_json(folder), folder / "model.conserve"


@pytest.mark.parametrize("command", released("json"))
def test_every_released_json_key_keeps_its_type(command, ran):
    assert set(union("json", command)) - record.keys(ran[0][command]) == set()


def test_every_released_attribute_remains(ran, x64):
    key, data = jax.random.key(0), record.spring()
    found, model = conserve.discover(data, key=key), conserve.load(ran[1])
    autoencoder = conserve.Autoencoder(2, 1, widths=(), key=key)
    ts = np.linspace(0, 20, 300)
    swing = np.exp(-ts / 20) * np.cos(ts) + 1e-3 * np.cos(ts**2)
    damped = conserve.Trajectories(ts, [swing[:, None]]).with_velocities()
    instances = {
        "Autoencoder": autoencoder,
        "Balance": conserve.discover(damped, key=key).balances[0],
        "Discovery": found,
        "Evidence": found.evidence[0],
        "FieldNet": conserve.FieldNet(data, width=1, depth=1, key=key),
        "Grid": conserve.Grid((4,)),
        "InvariantNet": conserve.InvariantNet(2, 1, depth=0, key=key),
        "Model": model,
        "Particles": conserve.Particles(2),
        "ProjectedAutoencoder": conserve.ProjectedAutoencoder(autoencoder, sum),
        "ProjectedField": model.field,
        "Trajectories": data,
    }
    for name in released("attributes"):
        assert isinstance(instances[name], getattr(conserve, name))
        attributes = union("attributes", name)
        assert [a for a in attributes if not hasattr(instances[name], a)] == []
