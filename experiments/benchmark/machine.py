"""What the benchmark runs on."""

import ctypes
import importlib.metadata
import pathlib
import platform
import re
import sys

import jax

from ..workers import cores


def describe(with_torch: bool) -> dict[str, str]:
    """The hardware, and the versions of the software."""
    device = jax.devices()[0]
    head = {
        "CPU": _proc("cpuinfo", "model name") or platform.processor(),
        "Cores used": str(len(cores())),
        "JAX device": f"{device} ({device.device_kind})",
    }
    packages = ["jax", "jaxlib", "diffrax", "equinox", "optax", "numpy"]
    if with_torch:
        from .torch_models import device as torch_device

        head["PyTorch device"] = torch_device()
        packages += ["torch", "torchdiffeq"]
    versions = [f"{name} {importlib.metadata.version(name)}" for name in packages]
    python = f"Python {platform.python_version()}"
    return head | {"Versions": ", ".join([python, *versions])}


def keep_freed_memory() -> None:
    """Stop glibc from returning each large array to the kernel as it is freed.

    Faulting the pages in again would double the time of PyTorch's pairwise loss.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 2**27)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


def peak_memory() -> float:
    """The most bytes that this process has held."""
    # On Linux `ru_maxrss` starts from the parent's size.
    if peak := _proc("self/status", "VmHWM"):
        return 1024.0 * int(peak.split()[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return float("nan")


def _proc(file: str, name: str) -> str | None:
    path = pathlib.Path("/proc", file)
    match = path.exists() and re.search(rf"^{name}\s*:\s*(.+)", path.read_text(), re.M)
    return match[1] if match else None
