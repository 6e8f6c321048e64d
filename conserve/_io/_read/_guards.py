"""Limits on a file's size, and calling the libraries that read binary formats."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from typing import Any

LIMITS = {"bytes": 1_000_000_000, "cells": 50_000_000, "columns": 20_000}
_TOO_LARGE = "it holds more than the limit of"


def check_limit(**sizes: int) -> None:
    """Refuse a file before it can exhaust the memory."""
    for what, size in sizes.items():
        if size > LIMITS[what]:
            raise ValueError(
                f"{_TOO_LARGE} {LIMITS[what]:,} {what}. Thin or split it, or pass"
                " its arrays to conserve.Trajectories."
            )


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
        if str(error).startswith(_TOO_LARGE):
            raise
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"the {kind} is damaged or cut short ({cause}).") from None


@contextlib.contextmanager
def blame(place: str) -> Iterator[None]:
    """Begin a refusal with the file, sheet or run that it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(" ".join(f"{place}: {error}".splitlines())) from None
