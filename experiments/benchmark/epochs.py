"""The time of a network's epoch as the samples grow."""

from . import scale
from .report import Table


def measure(repeats: int, quick: bool) -> list[Table]:
    return scale.measure(repeats, quick, scale.EPOCHS)
