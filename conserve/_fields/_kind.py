"""The interface of a kind of field."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from .._data._coordinates import Coordinates
from .._data._observations import Observations
from .._document import Document, Node
from .._estimate import AbstractField, Problem, Solution
from .._terms import Domain, Expansion, Expr
from .._terms._families import Expression
from ._codec import Function, refusal
from ._functions import Composed

Covariance = Float[np.ndarray, "parameters parameters"]

KINDS: dict[str, type["AbstractKind"]] = {}

# At an effort of one, an estimate uses so many samples, and fewer if its Jacobian would
# have more than so many entries; but no fewer than the last.
_MOST_SAMPLES, _MOST_ENTRIES, _FEWEST_SAMPLES = 30_000, 10_000_000, 500


class Frame(NamedTuple):
    """A field's arguments `(z, u)` in the user's terms: `origin + scale * (z, u)`.

    Attributes:
        time: The field's unit of time.
        symbols: One for each argument.
    """

    origin: Float[np.ndarray, " arguments"]
    scale: Float[np.ndarray, " arguments"]
    time: float
    symbols: Sequence[Expr]


class Context(NamedTuple):
    """What a kind of field may draw on, beside the problem.

    Attributes:
        terms: The user's own.
        potentials: Functions of `z` whose gradients may be part of the field.
        effort: Multiplies the samples used of a large data set.
    """

    observations: Observations
    coordinates: Coordinates
    terms: Sequence[Expression]
    potentials: Expansion | Composed | None
    effort: float
    rng: np.random.Generator

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The weight and bias that give the user's columns and inputs from `(z, u)`."""
        c = self.coordinates
        (size, latent), inputs = c.decoder.shape, len(c.input_scale)
        weight = np.zeros((size + inputs, latent + inputs))
        weight[:size, :latent] = c.scale[:, None] * c.decoder
        weight[size:, latent:] = np.diag(c.input_scale)
        return weight, np.append(c.origin, c.input_origin)

    def domain(self, problem: Problem) -> Domain:
        """Where the terms of a field for `problem` are used."""
        weight, bias = self.columns()
        rows = weight.any(axis=1) & (not self.coordinates.reduced)
        return Domain(
            np.hstack([problem.guess, problem.samples.us]), weight[rows], bias[rows]
        )

    def thin(self, problem: Problem, parameters: int | np.integer) -> Problem:
        """As much of `problem` as an estimate of so many parameters can afford."""
        size = problem.guess.shape[1]
        entries = (
            size * (parameters + 3 * size) * (1 if problem.samples.dys is None else 2)
        )
        samples = self.effort * min(_MOST_SAMPLES, _MOST_ENTRIES / entries)
        count = max(int(samples), _FEWEST_SAMPLES)
        if len(problem.guess) <= count:
            return problem
        kept = problem.influential()
        if kept.any():
            kept[kept] = problem.take(kept).thinned(count // 2)
        return problem.take(kept | problem.thinned(count - int(kept.sum())))


class Candidate(NamedTuple):
    """A fitted field, whose `estimate.field` is an `AbstractKind`.

    Attributes:
        refit: Fits the same form of field to a problem with more data.
        balanced: Whether the data bear out a balance that the field keeps, which a
            network added to its rates would break.
    """

    estimate: Solution
    refit: Callable[[Problem], Solution]
    balanced: bool = False


class Summary(NamedTuple):
    """A field in a form of its own, as text.

    Attributes:
        balance: The energy that it keeps the balance of, and that one's rate.
    """

    equations: list[str]
    balance: tuple[str, str] | None


class AbstractKind(AbstractField):
    """A field that `fit` can choose, print and save.

    A subclass is registered under `name`, by which model files know it: a name is never
    changed or withdrawn.
    """

    name: ClassVar[str]

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    @classmethod
    def propose(cls, problem: Problem, context: Context) -> Iterator[Candidate]:
        """Fields of this kind fitted to `problem`, the most trusted first.

        There are none if the kind does not apply. Held-out data choose among them.
        """
        yield from ()

    @abc.abstractmethod
    def equations(self, frame: Frame, covariance: Covariance) -> list[Expr] | None:
        """Each coordinate's rate in the user's terms, if it has a formula.

        The parameters' `covariance` sets the digits shown.
        """

    def summary(self, frame: Frame, covariance: Covariance) -> Summary | None:
        """What to print in place of `equations`, if anything."""
        return None

    @abc.abstractmethod
    def describe(self) -> str:
        """A few words on what the field is made of."""

    @abc.abstractmethod
    def document(self, left_out: list[Callable]) -> Document:
        """The field as plain values. A user's own function is added to `left_out`."""

    @classmethod
    @abc.abstractmethod
    def restore(
        cls, node: Node, latent: int, inputs: int, external: Function | None
    ) -> "AbstractKind":
        """The inverse of `document`, checking every shape and index."""

    def padded(self) -> "AbstractKind":
        """The same function in one of a few shapes, to save compiling."""
        return self


def write_field(field: AbstractField, left_out: list[Callable]) -> Document:
    """The document of a field of any kind."""
    if type(field) not in KINDS.values() or not isinstance(field, AbstractKind):
        raise refusal(field)
    return {"kind": field.name, **field.document(left_out)}


def read_field(
    node: Node, latent: int, inputs: int, external: Function | None
) -> AbstractKind:
    """The inverse of `write_field`."""
    return KINDS[node["kind"].choice(KINDS)].restore(node, latent, inputs, external)
