"""Calling the libraries that read binary formats."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from typing import Any


def require(module: str, kind: str, extra: str) -> Any:
    """Import a module that comes with an extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"it is {kind} file, which needs {module.partition('.')[0]}. Install the "
            f"extra: pip install 'conserve-jax[{extra}]'."
        ) from None


@contextlib.contextmanager
def damaged(kind: str) -> Iterator[None]:
    """On a damaged file these libraries raise errors of any type. Make them one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(
            f"the {kind} file is damaged or cut short ({cause})."
        ) from None
