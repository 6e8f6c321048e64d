"""A field of another kind, and a network for what that leaves."""

import dataclasses
from collections.abc import Callable
from types import ModuleType

import numpy as np
from jaxtyping import Float, PyTree

from .._document import Document, Node
from .._estimate._field import Arguments, Numbers
from ._codec import Function, read_network, write_network
from ._functions import batched, call
from ._kind import KINDS, AbstractKind, Covariance, Frame, read_field, write_field


class NeuralField(AbstractKind):
    """`base(w) + gain * network(w)`. Its parameters are those of `base`."""

    name = "neural"
    base: AbstractKind
    network: Callable
    gain: Float[Numbers, " latent"]

    @property
    def parameters(self) -> PyTree:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.base.parameters

    def with_parameters(
        self, parameters: Float[Numbers, " parameters"]
    ) -> "NeuralField":
        return dataclasses.replace(self, base=self.base.with_parameters(parameters))

    def __call__(
        self, w: Arguments, xp: ModuleType = np
    ) -> Float[Numbers, "samples latent"]:
        extra = batched(call, self.network, w, xp)
        return self.base(w, xp) + xp.asarray(self.gain, w.dtype) * extra

    def equations(self, frame: Frame, covariance: Covariance) -> None:
        return None

    def describe(self) -> str:
        return f"{self.base.describe()} and a network"

    def padded(self) -> "NeuralField":
        return dataclasses.replace(self, base=self.base.padded())

    def document(self, left_out: list[Callable]) -> Document:
        return {
            "base": write_field(self.base, left_out),
            "network": write_network(self.network),
            "gain": np.asarray(self.gain),
        }

    @classmethod
    def restore(
        cls, node: Node, latent: int, inputs: int, external: Function | None
    ) -> "NeuralField":
        node["base"]["kind"].choice([name for name in KINDS if name != cls.name])
        base = read_field(node["base"], latent, inputs, external)
        network, _ = read_network(node["network"], latent + inputs, latent)
        return cls(base, network, node["gain"].array(latent))  # pyright: ignore[reportCallIssue]
