"""Sines and cosines of columns that may be angles in radians."""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType

import numpy as np

from .._family import (
    AbstractElementwise,
    Domain,
    Expr,
    Group,
    Rows,
    Shape,
    wells,
)

# Over a narrower range a wave is a quadratic, and over a wider one mostly aliasing.
NARROWEST_ANGLE, WIDEST_ANGLE = 0.3, 300.0


@dataclasses.dataclass(frozen=True)
class AbstractWave(AbstractElementwise):
    @property
    def kind(self) -> str:
        return "wave"

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[Group]:
        width = np.ptp(domain.columns, axis=0)
        if (angles := (width > NARROWEST_ANGLE) & (width < WIDEST_ANGLE)).any():
            yield cls(), domain.weight[angles], domain.bias[angles]

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        import sympy

        return [getattr(sympy, self.name)(row) for row in u]


@dataclasses.dataclass(frozen=True)
class Sine(AbstractWave):
    name = "sin"

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return xp.sin(u)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return xp.cos(u)


@dataclasses.dataclass(frozen=True)
class Cosine(AbstractWave):
    name = "cos"

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        """`cos(k y)` and `cos(k (y - c))`: an angle in any unit, from any zero."""
        return wells(cls(), domain)

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return xp.cos(u)

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return -xp.sin(u)
