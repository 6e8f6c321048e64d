import os
import pathlib
import subprocess
import sys

import hypothesis
import jax
import jaxtyping
import pytest

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")

CHECKER = "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"


def pytest_addoption(parser):
    text = "run the slow tests too, fully compiled, with every shape checked"
    parser.addoption("--thorough", action="store_true", help=text)


def offer_xla(flag):
    """Set a flag if this XLA knows it. One that it does not know ends the process."""
    flags = os.environ.get("XLA_FLAGS", "")
    if flag.partition("=")[0] not in flags:
        changed = {"XLA_FLAGS": f"{flags} {flag}"}
        probe = [sys.executable, "-c", "import jax; jax.jit(abs)(1.0)"]
        tried = subprocess.run(probe, env=os.environ | changed, capture_output=True)
        if tried.returncode == 0:
            os.environ.update(changed)


def pytest_configure(config):
    checked = ["conserve"]
    if not config.option.thorough:
        # Compiling takes most of the time, and checking shapes in NumPy's inner loops
        # would triple the rest.
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        jax.config.update("jax_disable_most_optimizations", True)
        offer_xla("--xla_cpu_use_fusion_emitters=false")
        checked = [f"conserve.{name}" for name in ("_io", "_neural", "_projection")]
    jaxtyping.install_import_hook(checked, CHECKER)


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.option.thorough:
        pytest.skip("Slow: run `nox -s thorough`.")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test with JAX's default precision, and again with x64."""
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)


@pytest.fixture
def compilations():
    """The name of each function that XLA compiles during the test."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def data_dir():
    if "CONSERVE_DATA_DIR" not in os.environ:
        pytest.skip("Set CONSERVE_DATA_DIR to the folder of the measured data.")
    return pathlib.Path(os.environ["CONSERVE_DATA_DIR"])
