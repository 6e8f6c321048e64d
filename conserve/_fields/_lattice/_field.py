"""The field of a grid."""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._document import Document, Node
from ..._estimate._field import Arguments, Numbers
from ..._terms import Expr
from ..._terms._formula import supported
from ..._terms._stencils import Lattice, site_values
from ..._terms._sums import linear_text
from .._codec import Function, arrays
from .._kind import AbstractKind, Covariance, Frame, Summary
from .._sums_codec import read_lattice, write_lattice


class LatticeField(AbstractKind):
    """Each term of `lattice`, times its parameter, adds to the rate of one field.

    Attributes:
        targets: That field, for each term.
        parameters: In the user's units.
        scale: With `time`, the units of its arguments.
        order: Where each column is among `lattice.columns`.
    """

    name = "lattice"
    lattice: Lattice
    targets: tuple[int, ...] = eqx.field(static=True)
    parameters: Float[Numbers, " parameters"]  # pyright: ignore[reportIncompatibleVariableOverride]
    scale: Float[Numbers, " state"]
    time: Float[Numbers, ""]
    order: Int[Numbers, " state"]

    def __call__(
        self, w: Arguments, xp: ModuleType = np
    ) -> Float[Numbers, "samples latent"]:
        scale, time, parameters = (
            xp.asarray(x, w.dtype) for x in (self.scale, self.time, self.parameters)
        )
        rates = xp.zeros((len(w), *self.lattice.columns.shape), w.dtype)
        rates = list(xp.moveaxis(rates, 1, 0))
        for j, term in enumerate(site_values(self.lattice, w * scale, xp)):
            rates[self.targets[j]] = rates[self.targets[j]] + parameters[j] * term
        return xp.stack(rates, 1).reshape(w.shape)[:, self.order] * (time / scale)

    def equations(self, frame: Frame, covariance: Covariance) -> list[Expr]:
        import sympy

        rates = np.full(self.lattice.columns.shape, sympy.Integer(0), object)
        terms = site_values(self.lattice, np.array([frame.symbols], object))
        for j, term in enumerate(terms):
            factor = supported(
                float(self.parameters[j]), float(covariance[j, j] ** 0.5)
            )
            rates[self.targets[j]] += term[0] * factor
        return list(rates.ravel()[self.order])

    def summary(self, frame: Frame, covariance: Covariance) -> Summary:
        lattice, lines = self.lattice, []
        for i, label in enumerate(lattice.labels):
            parts = [
                (
                    float(self.parameters[j]),
                    float(covariance[j, j] ** 0.5),
                    lattice.text(term),
                )
                for j, term in enumerate(lattice.terms)
                if self.targets[j] == i
            ]
            lines.append(f"{label}' = {linear_text(parts)}")
        return Summary([*lines, *filter(None, [lattice.legend()])], None)

    def describe(self) -> str:
        count = len(self.targets)
        return f"a stencil of {count} fitted term{'s' * (count != 1)}"

    def document(self, left_out: list[Callable]) -> Document:
        return {
            "lattice": write_lattice(self.lattice),
            "targets": list(self.targets),
            **arrays(self, "parameters", "scale", "time"),
        }

    @classmethod
    def restore(
        cls, node: Node, latent: int, inputs: int, external: Function | None
    ) -> "LatticeField":
        node["kind"].require(not inputs, "a kind that takes inputs")
        lattice = read_lattice(node["lattice"], latent)
        fields, count = len(lattice.labels), len(lattice.terms)
        targets = tuple(x.integer(0, fields - 1) for x in node["targets"].items())
        node["targets"].require(len(targets) == count, "one for each term")
        return cls(
            lattice=lattice,
            targets=targets,
            parameters=node["parameters"].array(count),
            scale=node["scale"].positive(latent),
            time=node["time"].positive(),
            order=np.argsort(lattice.columns, axis=None),
        )
