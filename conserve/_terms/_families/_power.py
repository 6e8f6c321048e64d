"""Powers of positive columns: square roots, inverse powers, and fitted ones."""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType

import numpy as np

from .._family import (
    AbstractElementwise,
    Bias,
    Domain,
    Expr,
    Group,
    Rows,
    Shape,
    Weight,
)

# The square root, and the inverse powers of forces between charges, dipoles and atoms.
_USUAL = (0.5, -2.0, -3.0, -6.0, -12.0)
# A power is proposed if it varies by less than this factor.
_WIDEST = 1e4


@dataclasses.dataclass(frozen=True)
class Power(AbstractElementwise):
    name = "power"
    exponent: float

    @property
    def homogeneity(self) -> float:
        return self.exponent

    @classmethod
    def propose(cls, domain: Domain) -> Iterator[Group]:
        typical = np.median(domain.columns, axis=0)
        for exponent in _USUAL:
            if (chosen := domain.positive(_WIDEST ** (1 / abs(exponent)))).any():
                unit = typical[chosen]
                weight, bias = domain.weight[chosen], domain.bias[chosen]
                yield cls(exponent), weight / unit[:, None], bias / unit

    @classmethod
    def shapes(cls, domain: Domain) -> Iterator[Shape]:
        """`y**p`."""
        for weight, bias, y in domain.each_column():
            if y.min() > 0:
                unit = np.median(y)

                def build(
                    p: np.ndarray, w: Weight = weight / unit, b: Bias = bias / unit
                ) -> Group:
                    return cls(float(p[0])), w, b

                exponents = np.array([0.3, 1.3, -0.3, -1.3]) / np.log(y).std()
                yield Shape(build, exponents[:, None], 2 * exponents[:1])

    def values(self, u: Rows, xp: ModuleType) -> Rows:
        return u**self.exponent

    def derivatives(self, u: Rows, values: Rows, xp: ModuleType) -> Rows:
        return self.exponent * values / u

    def symbolic(self, u: Sequence[Expr]) -> list[Expr]:
        import sympy

        exact = (2 * self.exponent).is_integer()
        exponent = (sympy.Rational if exact else sympy.Float)(self.exponent)
        return [row**exponent for row in u]
