import contextlib
import pathlib
import runpy
import socket
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import conserve
from conserve._neural import _loop

SCRIPT = pathlib.Path(__file__).with_name("on_devices.py")


@pytest.fixture(scope="module")
def on_one_device():
    script = runpy.run_path(str(SCRIPT))
    return script["results"](mesh=None), script["fitted"](mesh=None)


def assert_same(path, expected):
    with np.load(path) as saved:
        np.testing.assert_allclose(saved["trained"], expected[0], 1e-4, 1e-6)
        np.testing.assert_allclose(saved["fitted"], expected[1], 1e-9)


def launch(*argument_lists):
    with contextlib.ExitStack() as stack:
        processes = []
        for arguments in argument_lists:
            command = [sys.executable, SCRIPT, *map(str, arguments)]
            processes.append(stack.enter_context(subprocess.Popen(command)))
            stack.callback(processes[-1].kill)
        assert not any(process.wait(timeout=300) for process in processes)


def test_three_devices_give_the_result_of_one(on_one_device, tmp_path):
    launch([tmp_path, 3])
    assert_same(tmp_path / "0.npz", on_one_device)


@pytest.mark.slow
def test_two_processes_give_the_result_of_one_device(on_one_device, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launch([tmp_path, 1, port, 0], [tmp_path, 1, port, 1])
    for name in ("0.npz", "1.npz"):
        assert_same(tmp_path / name, on_one_device)


@pytest.mark.parametrize(
    "stage",
    [
        "invariant",
        "independent",
        "field",
        "through_solver",
        "autoencoder",
        pytest.param("map", marks=pytest.mark.slow),
    ],
)
def test_the_steps_lower_for_cuda_with_no_call_to_the_host(
    stage, rotation, monkeypatch
):
    class Exported(Exception):
        pass

    def export(*arguments):
        arrays, static = eqx.partition(arguments, eqx.is_array)
        steps = jax.jit(lambda arrays: advance(*eqx.combine(arrays, static)))
        raise Exported(jax.export.export(steps, platforms=["cuda"])(arrays))

    advance, key = _loop.advance, jax.random.key(0)
    monkeypatch.setattr(_loop, "advance", export)
    net = conserve.InvariantNet(2, 1, width=3, depth=1, key=key)
    data = rotation(np.arange(4.0))
    field = conserve.ProjectedField(conserve.FieldNet(data, net, width=3, key=key), net)
    latent = conserve.Autoencoder(2, 1, widths=(), key=key)
    name, module, options = {
        "invariant": (stage, net, {}),
        "independent": ("invariant", net, {"independent": True}),
        "field": (stage, field, {}),
        "through_solver": (stage, field, {"free_starts": True}),
        "map": (stage, conserve.ProjectedMap(eqx.Partial(field, 0.0), net), {}),
        "autoencoder": (stage, conserve.ProjectedAutoencoder(latent, net), {}),
    }[stage]
    with pytest.raises(Exported) as caught:
        train = getattr(conserve, f"train_{name}")
        train(module, data, optax.adam(1e-3), key=key, **options)
    [exported] = caught.value.args
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()
