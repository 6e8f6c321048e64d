"""Reciprocals of positive columns."""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType

from .._family import (
    AbstractElementwise,
    Domain,
    Expr,
    Group,
    Rows,
)


@dataclasses.dataclass(frozen=True)
class Reciprocal(AbstractElementwise):
    name = "reciprocal"

    @property
    def kind(self) -> str:
        return "power"

    @property
    def homogeneity(self) -> float:
        return -1.0

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[Group]:
        if (positive := domain.positive()).any():
            yield cls(), domain.weight[positive], domain.bias[positive]

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return 1 / u

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return -(values**2)

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        return [1 / row for row in u]
