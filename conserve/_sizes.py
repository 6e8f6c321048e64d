"""The check of sizes and counts."""

from typing import Any

import numpy as np


def at_least(least: int, **sizes: Any) -> None:
    """Raise unless each of `sizes` is an integer of at least `least`."""
    for name, size in sizes.items():
        if not isinstance(size, int | np.integer) or size < least:
            raise ValueError(
                f"`{name}` must be an integer of at least {least}, got {size!r}."
            )
