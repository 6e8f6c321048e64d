"""The interface of a family of terms. Each file in `_families` implements it once."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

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

    def positive(self, ratio: float = math.inf) -> Bool[np.ndarray, " columns"]:
        """Which columns are positive, and vary by less than a factor of `ratio`."""
        columns = self.columns
        return columns.min(axis=0) > np.maximum(columns.max(axis=0), 0) / ratio

    def each_column(self) -> Iterator[tuple[Weight, Bias, Float[np.ndarray, " _"]]]:
        """Each column's row of `weight` and of `bias`, and its values."""
        for j, values in enumerate(self.columns.T):
            yield self.weight[j : j + 1], self.bias[j : j + 1], values


Group = tuple["AbstractFamily", Weight, Bias]


class Shape(NamedTuple):
    """Atoms with constants inside them, such as the `k` of `exp(k y)`, to be fitted.

    Attributes:
        build: The atoms for given constants, which are those that a formula shows.
        starts: Values of the constants from which to start.
        units: A change of each constant that alters the atoms appreciably.
        powers: The powers of the atoms that are terms.
    """

    build: Callable[[Float[np.ndarray, " constants"]], Group]
    starts: Float[np.ndarray, "starts constants"]
    units: Float[np.ndarray, " constants"]
    powers: tuple[int, ...] = (1,)


@dataclasses.dataclass(frozen=True)
class AbstractFamily(abc.ABC):
    """Functions, called atoms, of the rows of `u = weight @ x + bias`.

    A subclass is a frozen dataclass whose fields are its constants. It is registered
    under `name`, by which model files know it: a name is never changed or withdrawn.
    """

    name: ClassVar[str]

    @property
    def kind(self) -> str:
        """A name shared by families that often occur together in one column."""
        return self.name

    @property
    def homogeneity(self) -> float:
        """`d` if `f(c u) = cᵈ f(u)`, so that a formula can show `u` without a factor.

        Otherwise zero.
        """
        return 0.0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[Group]:
        """The groups of atoms that are defined on `domain`, and worth trying there."""
        yield from ()

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        """The atoms that are worth trying with their inner constants fitted."""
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

    def pullback(
        self, u: Rows, values: Rows, weight: Weight, factors: Rows
    ) -> Float[np.ndarray, "state samples"]:
        """The sum of their gradients, each times its row of `factors`."""
        return np.einsum("das,as->ds", self.gradients(u, values, weight, np), factors)

    def steepness(self, u: Rows, values: Rows, weight: Weight) -> Rows:
        """The squared lengths of their gradients."""
        return np.sum(np.square(self.gradients(u, values, weight, np)), axis=0)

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

    def pullback(
        self, u: Rows, values: Rows, weight: Weight, factors: Rows
    ) -> Float[np.ndarray, "state samples"]:
        return weight.T @ np.asarray(self.derivatives(u, values, np) * factors)

    def steepness(self, u: Rows, values: Rows, weight: Weight) -> Rows:
        return np.sum(weight**2, axis=1)[:, None] * self.derivatives(u, values, np) ** 2


def wells(family: AbstractFamily, domain: Domain) -> Iterator[Shape]:
    """An even function of `k y`, and of `k (y - c)`, for each column `y`."""
    for weight, bias, y in domain.each_column():
        rates = np.array([0.7, 1.5, 3]) / y.std()

        def build(p: np.ndarray, w: Weight = weight, b: Bias = bias) -> Group:
            return family, p[0] * w, p[0] * (b - p[1:].sum())

        if y.min() < 0 < y.max():
            yield Shape(build, rates[:, None], rates[:1])
        centres = y.mean() + y.std() * np.array([-0.7, 0, 0.7])
        starts = np.array([(k, c) for k in rates for c in centres])
        yield Shape(build, starts, np.array([rates[0], y.std()]))
