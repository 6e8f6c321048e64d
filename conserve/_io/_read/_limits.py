"""Sizes past which a file is refused, before it can exhaust the memory."""

LIMITS = {"bytes": 1_000_000_000, "cells": 50_000_000, "columns": 20_000}


def check_array(size: int, itemsize: int) -> None:
    """Limit an array by the memory that it takes once its numbers are float64."""
    check_limit("bytes", size * max(itemsize, 8))


def check_limit(what: str, size: int) -> None:
    if size > LIMITS[what]:
        raise ValueError(
            f"it holds more than the limit of {LIMITS[what]:,} {what}. Thin or split "
            "it, or load it yourself and pass the arrays to conserve.Trajectories."
        )
