"""The interface of a family of terms. Each file in `_families` implements it once."""

import abc
import dataclasses
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

if TYPE_CHECKING:
    from sympy import Expr
else:
    Expr = object  # SymPy is imported only to write a formula.

Rows = Float[np.ndarray | Array, "_rows samples"]
Weight = Float[np.ndarray, "_rows state"]
Bias = Float[np.ndarray, " _rows"]

FAMILIES: dict[str, type["AbstractFamily"]] = {}


class Domain(NamedTuple):
    """Where terms will be used.

    Attributes:
        x: Typical states, in the coordinates that the terms take.
        weight: With `bias`, gives the user's columns as `weight @ x + bias`. It has no
            rows if the coordinates are principal components.
    """

    x: Float[np.ndarray, "samples state"]
    weight: Weight
    bias: Bias

    @property
    def columns(self) -> Float[np.ndarray, "samples columns"]:
        """The states in the user's columns and units."""
        return self.x @ self.weight.T + self.bias


@dataclasses.dataclass(frozen=True)
class AbstractFamily(abc.ABC):
    """Functions, called atoms, of the rows of `u = weight @ x + bias`.

    A subclass is a frozen dataclass whose fields are its constants. It is registered
    under `name`, by which model files know it: a name is never changed or withdrawn.

    Attributes:
        homogeneity: `d` if `f(c u) = cᵈ f(u)`, so that a formula can show `u` without a
            factor on its first column. Otherwise zero.
    """

    name: ClassVar[str]
    homogeneity: ClassVar[float] = 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[tuple["AbstractFamily", Weight, Bias]]:
        """The groups of atoms that are defined on `domain`, and worth trying there."""
        yield from ()

    @abc.abstractmethod
    def size(self, rows: int) -> int:
        """How many atoms so many rows give."""

    @abc.abstractmethod
    def values(self, u: Rows, xp: ModuleType) -> Rows:
        """The atoms, with `xp` either NumPy or `jax.numpy`."""

    @abc.abstractmethod
    def gradients(
        self,
        u: Rows,
        values: Rows,
        weight: Float[np.ndarray | Array, "_rows state"],
        xp: ModuleType,
    ) -> Float[np.ndarray | Array, "state atoms samples"]:
        """Their gradients in `x`."""

    @abc.abstractmethod
    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        """Their formulas."""

    def constants(self) -> dict[str, Any]:
        """The fields, as plain JSON values."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    @classmethod
    def restore(cls, constants: dict[str, Any], rows: int) -> "AbstractFamily":
        """The inverse of `constants`. Raises `ValueError` at anything else."""
        values = [constants.get(field.name) for field in dataclasses.fields(cls)]
        if not all(type(x) is float and math.isfinite(x) for x in values):
            raise ValueError("a finite number for each constant")
        return cls(*values)


@dataclasses.dataclass(frozen=True)
class AbstractElementwise(AbstractFamily):
    """One atom for each row."""

    @abc.abstractmethod
    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        """Each atom's derivative in its row."""

    def size(self, rows: int) -> int:
        return rows

    def gradients(
        self,
        u: Rows,
        values: Rows,
        weight: Float[np.ndarray | Array, "_rows state"],
        xp: ModuleType,
    ) -> Float[np.ndarray | Array, "state atoms samples"]:
        return weight.T[:, :, None] * self.derivatives(u, values, xp)
