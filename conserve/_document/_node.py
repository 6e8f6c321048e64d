"""Reading a document that may hold anything."""

import dataclasses
import reprlib
import sys
from collections.abc import Callable, Collection
from typing import Any

import numpy as np


def damaged(reason: str) -> ValueError:
    return ValueError(f"the file is damaged ({reason}). Copy or save it again.")


@dataclasses.dataclass(frozen=True)
class Node:
    """A JSON value, which each method returns only if it is of the kind asked for.

    Attributes:
        place: Where it is in the document, for messages.
        read: Gives the array of a member's name.
    """

    value: Any
    place: str
    read: Callable[[str], np.ndarray]

    def fault(self, wanted: str) -> ValueError:
        return damaged(f"{self.place} is {reprlib.repr(self.value)}, not {wanted}")

    def require(self, ok: Any, wanted: str) -> Any:
        if not ok:
            raise self.fault(wanted)
        return self.value

    def __getitem__(self, key: str) -> "Node":
        place = f"{self.place}.{key}".lstrip(".")
        if key not in self.require(isinstance(self.value, dict), "an object"):
            raise damaged(f"{place} is missing")
        return Node(self.value[key], place, self.read)

    def items(self) -> list["Node"]:
        values = self.require(isinstance(self.value, list), "a list")
        return [Node(x, f"{self.place}[{i}]", self.read) for i, x in enumerate(values)]

    def text(self) -> str:
        return self.require(isinstance(self.value, str), "text")

    def flag(self) -> bool:
        return self.require(isinstance(self.value, bool), "true or false")

    def choice(self, words: Collection[str]) -> str:
        return self.require(self.text() in words, f"one of {', '.join(words)}")

    def number(self) -> float:
        ok = type(self.value) in (int, float) and abs(self.value) <= sys.float_info.max
        return float(self.require(ok, "a finite number"))

    def integer(self, low: int, high: float) -> int:
        ok = type(self.value) is int and low <= self.value <= high
        return self.require(ok, f"a whole number from {low} to {high}")

    def array(
        self, *shape: int | None, kind: str = "f", finite: bool = True
    ) -> np.ndarray:
        """An array of floats, or integers for the kind "i". `None` is any length."""
        inline = isinstance(self.value, np.ndarray)
        array = self.value if inline else self.read(self.text())
        fits = array.ndim == len(shape) and all(
            wanted in (None, size)
            for wanted, size in zip(shape, array.shape, strict=True)
        )
        if not fits:
            wanted = str(shape).replace("None", "any")
            raise damaged(f"{self.place} has shape {array.shape}, not {wanted}")
        if array.dtype not in (f"{kind}4", f"{kind}8"):
            raise damaged(f"{self.place} has the type {array.dtype}")
        if finite and not np.isfinite(array).all():
            raise damaged(f"{self.place} is not finite")
        return array

    def indices(self, *shape: int | None, below: int | tuple[int, ...]) -> np.ndarray:
        """An array of integers from zero to under `below`, along its last axis."""
        array = self.array(*shape, kind="i")
        self.require(np.all((array >= 0) & (array < below)), f"indices below {below}")
        return array

    def positive(self, *shape: int) -> np.ndarray:
        array = self.array(*shape)
        self.require(np.all(array > 0), "positive throughout")
        return array
