import functools
import io
import itertools
import json
import os
import pathlib
import pickle
import runpy
import zipfile

import equinox as eqx
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

import conserve
from conserve._document import _archive
from conserve._fields._codec import ACTIVATIONS

MODELS = pathlib.Path(__file__).parents[1] / "models"
RECIPE = runpy.run_path(str(MODELS / "write.py"))
VARIANTS = ["formulas", "reduced", "network", "external"]
energy, TS, Y0 = RECIPE["energy"], RECIPE["TS"], RECIPE["Y0"]
variants = functools.cache(RECIPE["variants"])


def fixture(name, version=2):
    return MODELS / f"format-{version}" / f"{name}.conserve"


def load(path, name):
    return conserve.load(path, invariants=energy if name == "external" else None)


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def altered(path, name, changes, version=2):
    """A copy of a fixture with other members, or other values at places in its JSON."""
    contents = members(fixture(name, version))
    header = json.loads(contents["model.json"])
    for place, value in changes.items():
        if isinstance(value, np.ndarray):
            np.save(npy := io.BytesIO(), value)
            value = npy.getvalue()
        if isinstance(value, bytes):
            contents[f"arrays/{place}.npy"] = value
        else:
            *parents, last = (int(x) if x.isdigit() else x for x in place.split("/"))
            functools.reduce(lambda x, key: x[key], parents, header)[last] = value
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in (contents | {"model.json": json.dumps(header)}).items():
            archive.writestr(member, content)
    return path


def with_invariants(function):
    model = eqx.tree_at(
        lambda m: (m.invariants, m._dynamics.field.potentials.function),
        variants()["external"],
        (function, function),
    )
    return model


@pytest.mark.parametrize("name", [*VARIANTS, "driven"])
def test_a_loaded_model_equals_the_saved_one_in_every_leaf(name, tmp_path):
    model = variants()[name]
    conserve.save(tmp_path / "m", model)
    assert eqx.tree_equal(load(tmp_path / "m", name), model)
    assert os.listdir(tmp_path) == ["m"]


@pytest.mark.parametrize(
    "name, version", [*itertools.product(VARIANTS, (1, 2)), ("driven", 2)]
)
def test_files_of_every_format_keep_their_meaning(name, version, dtype):
    path, inputs = (
        fixture(name, version),
        RECIPE["INPUTS"] if name == "driven" else None,
    )
    model, expected = load(path, name), np.load(path.parent / "expected.npz")
    both = eqx.filter_jit(lambda m, y: (m.field(0.0, y, inputs), m.invariants(y)))
    for part, value in zip(["field", "invariants"], both(model, Y0), strict=True):
        assert value.dtype == dtype
        tolerance = 1e-4 if dtype == "float32" else 1e-11
        np.testing.assert_allclose(value, expected[f"{name} {part}"], atol=tolerance)
    assert model.names == RECIPE["NAMES"]
    # The first two lines, and any equations, are worked out and not stored.
    stored = [
        x for x in str(expected[f"{name} text"]).splitlines()[2:] if "' = " not in x
    ]
    assert set(stored) <= set(repr(model).splitlines())


@pytest.mark.parametrize("name", ["particles", "vortices", "grid"])
def test_files_of_particles_and_grids_keep_their_meaning(name, x64):
    path = fixture(name, "2-sums")
    model, expected = conserve.load(path), np.load(path.parent / "expected.npz")
    both = eqx.filter_jit(lambda m, y: (m.field(0.0, y, None), m.invariants(y)))
    values = both(model, RECIPE["start"](model))
    for part, value in zip(["field", "invariants"], values, strict=True):
        np.testing.assert_allclose(value, expected[f"{name} {part}"], atol=1e-11)


def test_the_file_of_a_mechanical_system_keeps_its_meaning(x64):
    path = fixture("mechanical", "2-fitted")
    model, expected = conserve.load(path), np.load(path.parent / "expected.npz")
    rates = eqx.filter_jit(model.field)(0.0, np.array([0.4, -0.3, 0.1, 0.2]))
    np.testing.assert_allclose(rates, expected["mechanical field"], atol=1e-11)
    assert "1 balance" in repr(model)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_of_format_1_is_saved_again_whole(name, tmp_path):
    model = load(fixture(name, 1), name)
    conserve.save(tmp_path / "m", model)
    assert eqx.tree_equal(load(tmp_path / "m", name), model)
    with pytest.raises(ValueError, match="older release"):
        model.sample(TS, Y0, key=jax.random.key(0))


def test_a_float64_file_of_format_1_predicts_without_x64():
    model = conserve.load(path := fixture("reduced", 1))
    expected = np.load(path.parent / "expected.npz")["reduced prediction"]
    predicted = model.predict(TS, Y0)
    assert predicted.dtype == "float32"
    np.testing.assert_allclose(predicted, expected, atol=1e-4)


@pytest.mark.slow
def test_a_file_of_format_1_forecasts(x64):
    model, ts = conserve.load(fixture("formulas", 1)), np.linspace(0, 0.6, 20)
    true = np.asarray(model.predict(ts, Y0))
    history = conserve.Trajectories(ts[:12], [true[:12]], names=model.names)
    np.testing.assert_allclose(
        model.forecast(history, ts[12:])[0], true[12:], atol=1e-2
    )


@pytest.mark.parametrize("name", ["formulas", "reduced"])
def test_a_float64_file_passes_through_a_process_without_x64_whole(name, tmp_path):
    conserve.save(tmp_path / "m", conserve.load(fixture(name)))
    assert members(tmp_path / "m") == members(fixture(name))


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_an_invariant_net_with_a_standard_activation_is_stored(activation, tmp_path):
    function = getattr(jax.nn, activation, jnp.sin)
    net = conserve.InvariantNet(
        3, 1, width=4, activation=function, key=jax.random.key(1)
    )
    conserve.save(tmp_path / "m", with_invariants(net))
    assert eqx.tree_equal(conserve.load(tmp_path / "m").invariants, net)


class Doubled(conserve.InvariantNet):
    def __call__(self, y):
        return 2 * self.mlp(y)


@pytest.mark.parametrize(
    "make",
    [
        lambda key: Doubled(3, 1, width=4, key=key),
        lambda key: conserve.InvariantNet(3, 1, width=4, activation=jnp.cos, key=key),
        lambda key: lambda y: jnp.log(y[0] - 1.3),
    ],
    ids=["subclass", "activation", "mostly NaN"],
)
def test_other_invariants_are_asked_for_again(make, tmp_path):
    function = make(jax.random.key(1))
    conserve.save(tmp_path / "m", with_invariants(function))
    with pytest.raises(ValueError, match=r"own function '.+'.*invariants=\.\.\."):
        conserve.load(tmp_path / "m")
    assert conserve.load(tmp_path / "m", invariants=function).invariants is function
    with pytest.raises(ValueError, match="not the function"):
        conserve.load(tmp_path / "m", invariants=lambda y: 1.001 * function(y))


@pytest.mark.parametrize(
    "function, message",
    [(lambda y: y, "returns 3 values, not 1"), (lambda y: y @ jnp.ones(2), "fails on")],
)
def test_a_function_of_the_wrong_size_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        conserve.load(fixture("external"), invariants=function)


def test_stored_invariants_may_be_passed_again_but_not_replaced():
    model = conserve.load(fixture("network"))
    again = conserve.load(fixture("network"), invariants=model.invariants)
    assert eqx.tree_equal(again, model)
    with pytest.raises(ValueError, match="not the function"):
        conserve.load(fixture("network"), invariants=energy)


def test_what_cannot_be_stored_is_refused_and_the_old_file_stays(tmp_path):
    (path := tmp_path / "m").write_text("old")
    model, network = variants()["reduced"], lambda m: m._dynamics.field.network
    with pytest.raises(TypeError, match="`Identity`"):
        conserve.save(path, eqx.tree_at(network, model, eqx.nn.Identity()))
    with pytest.raises(TypeError, match="`energy`"):
        conserve.save(path, eqx.tree_at(lambda m: network(m).activation, model, energy))
    with pytest.raises(TypeError, match="two functions"):
        other = eqx.tree_at(lambda m: m.invariants, variants()["external"], jnp.sum)
        conserve.save(path, other)
    with pytest.raises(ValueError, match=r"not saved.*time is not finite"):
        conserve.save(
            path, eqx.tree_at(lambda m: m._units.time, model, np.array(np.nan))
        )
    with pytest.raises(TypeError, match=r"save\(path, model\)"):
        conserve.save(model, path)
    assert path.read_text() == "old"


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "m").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space") as caught:
        conserve.save(path, variants()["reduced"])
    assert caught.value.filename == str(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["m"]


def test_saving_follows_a_link_and_keeps_the_permissions(tmp_path):
    (path := tmp_path / "m").touch(0o600)
    (link := tmp_path / "latest").symlink_to(path)
    conserve.save(link, variants()["reduced"])
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert conserve.load(path).n_invariants == 0


def test_foreign_and_truncated_files_are_told_apart(tmp_path):
    path, whole = tmp_path / "m", fixture("reduced").read_bytes()
    np.savez(npz := io.BytesIO(), x=np.ones(3))
    for content in (b"t,x\n0,1\n", pickle.dumps({}), npz.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a model file"):
            conserve.load(path)
    for size in (0, 2, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut short"):
            conserve.load(path)


def huge_header():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(npy := io.BytesIO(), header)
    return npy.getvalue()


EXPRESSION = "laws/function/terms/atoms/7/expression"
DEEP = functools.reduce(lambda x, _: ["sin", x], range(70), ["input", 0])


@pytest.mark.parametrize(
    "name, place, value, message",
    [
        ("reduced", "version", 3, "version 3.*Upgrade"),
        ("reduced", "format", "other", "not a model file"),
        ("reduced", "columns/names", ["a", "a", "b"], "distinct"),
        ("reduced", "laws/count", 1, "count is 1"),
        ("reduced", "laws/damping", float("nan"), "finite number"),
        (
            "reduced",
            "latent/decay",
            "arrays/columns/origin.npy",
            "missing, or is used twice",
        ),
        ("reduced", "latent/decay", np.zeros(2), r"decay has shape \(2,\), not \(3,\)"),
        ("reduced", "latent/decay", np.zeros(3, int), "has the type int64"),
        ("reduced", "latent/decay", np.array([{}, {}, {}]), "not a whole array"),
        ("reduced", "latent/decay", huge_header(), "not a whole array"),
        ("reduced", "columns/scale", np.zeros(3), "positive"),
        ("reduced", "field/base/terms/factors", np.full((5, 2), 3), "below 3"),
        ("reduced", "field/base/terms/factors", np.full((5, 2), -1), "below 3"),
        ("reduced", "field/network/layers/1/weight", np.ones((3, 5)), "shape"),
        ("reduced", "field/network/activation", "print", "one of elu"),
        ("network", "laws/function/kind", "external", "a stored function"),
        ("formulas", EXPRESSION, ["input", 3], "from 0 to 2"),
        ("formulas", EXPRESSION, ["sympify", ["input", 0]], "one of abs"),
        ("formulas", EXPRESSION, ["pow", ["input", 0]], "2 operands"),
        ("formulas", EXPRESSION, ["pow", 16, ["pow", 16, 16]], "of the inputs"),
        ("formulas", EXPRESSION, DEEP, "64 levels"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_fault_is_named(name, place, value, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        conserve.load(altered(tmp_path / "m", name, {place: value}))


@pytest.mark.parametrize(
    "name, version",
    [("network", 1), ("network", 2), ("particles", "2-sums"), ("grid", "2-sums")],
)
def test_no_value_of_the_wrong_kind_gives_any_other_error(name, version, tmp_path):
    def places(value, place):
        if isinstance(value, dict | list):
            for key in value if isinstance(value, dict) else range(len(value)):
                yield f"{place}{key}"
                yield from places(value[key], f"{place}{key}/")

    for place in places(json.loads(members(fixture(name, version))["model.json"]), ""):
        with pytest.raises(ValueError, match=r"damaged|not a model"):
            conserve.load(altered(tmp_path / "m", name, {place: [[-1]]}, version))


@hypothesis.settings(max_examples=60)
@hypothesis.given(st.randoms(use_true_random=False), st.integers(0, 7))
def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path_factory, random, bit):
    raw = bytearray(fixture("network").read_bytes())
    raw[random.randrange(len(raw))] ^= 1 << bit
    (path := tmp_path_factory.getbasetemp() / "flipped").write_bytes(raw)
    try:
        model = conserve.load(path)
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        assert eqx.tree_equal(model, conserve.load(fixture("network")))


@pytest.mark.parametrize(
    "limit, size", [("bytes", 50_000), ("bytes of JSON", 100), ("members", 5)]
)
def test_limits_apply_to_the_unpacked_file(limit, size, tmp_path, monkeypatch):
    path = altered(tmp_path / "m", "reduced", {"padding": bytes(100_000)})
    assert path.stat().st_size < 50_000 and conserve.load(path).n_invariants == 0
    monkeypatch.setitem(_archive.LIMITS, limit, size)
    with pytest.raises(ValueError, match=f"limit of {size:,} {limit}"):
        conserve.load(path)
