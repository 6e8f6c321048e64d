"""States that are arrays or PyTrees, and the flat columns that stand for them."""

import dataclasses
import itertools
import math
import re
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, Int, PyTree

from ._structure import channel_axis


@dataclasses.dataclass(frozen=True)
class Form:
    """The structure of one state. Its columns are in the order of `ravel_pytree`."""

    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, state: PyTree) -> "Form":
        """The form of `state`."""
        leaves, structure = jax.tree.flatten(state)
        return cls(structure, tuple(np.shape(x) for x in leaves))

    @property
    def size(self) -> int:
        """The number of columns."""
        return sum(map(math.prod, self.shapes))

    @property
    def is_array(self) -> bool:
        """Whether a state is one array."""
        return self.structure == jax.tree.structure(0)

    @property
    def is_vector(self) -> bool:
        """Whether a state is its columns."""
        return self.is_array and len(self.shapes[0]) == 1

    def __str__(self) -> str:
        return f"shape {self.structure.unflatten(self.shapes)}"

    def unravel(self, columns: Float[Array | np.ndarray, "*batch state"]) -> PyTree:
        """The states that have these columns."""
        if self.is_vector:
            return columns
        edges = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return self.structure.unflatten(
            columns[..., a:b].reshape(columns.shape[:-1] + shape)
            for (a, b), shape in zip(
                itertools.pairwise(edges), self.shapes, strict=True
            )
        )

    def ravel(self, state: PyTree, source: str | None = None) -> Float[Array, " state"]:
        """The columns of one state, or of what `source` returned for one.

        Any other form is refused, since it might broadcast.
        """
        if self.is_array and isinstance(state, list | tuple):
            state = jnp.asarray(state)
        if (given := Form.of(state)) == self:
            return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(state)])
        if source is None:
            raise ValueError(
                f"Expected one state of {self}, got {given}. Use `jax.vmap` for a "
                "batch."
            )
        raise ValueError(
            f"The {source} returned {given} for a state of {self}. It must return one "
            "number for each cell of the state, in the same structure."
        )

    def quantities(self) -> Int[np.ndarray, " state"]:
        """A label for each column, which the cells of an image's channel share."""
        labels, count = [], 0
        for shape in self.shapes:
            axis = 0 if len(shape) == 1 else channel_axis(shape)
            own = np.zeros(shape, int) if axis is None else np.indices(shape)[axis]
            labels.append(count + own.ravel())
            count += own.max() + 1
        return np.concatenate(labels)

    def names(self) -> tuple[str, ...]:
        """A name for each column, such as `q3` or `y2_5`, as a grid's sites have."""
        blank = self.structure.unflatten(range(len(self.shapes)))
        paths = [path for path, _ in jax.tree.leaves_with_path(blank)]
        keys = [jax.tree_util.keystr(p, simple=True, separator="_") for p in paths]
        names = [
            name
            for key, shape in zip(keys, self.shapes, strict=True)
            for name in _cell_names(key or "y", shape)
        ]
        if len(set(names)) < len(names):
            return tuple(f"y{i}" for i in range(len(names)))
        return tuple(names)


def _cell_names(key: str, shape: tuple[int, ...]) -> list[str]:
    axis, names = channel_axis(shape), []
    for index in map(list, np.ndindex(shape)):
        stem = key
        if axis is not None:
            stem += chr(ord("a") + index.pop(axis)) * (shape[axis] > 1)
        if index and re.search(r"\d$", stem):
            stem += "_"
        names.append(stem + "_".join(map(str, index)))
    return names


def ravel_run(leaves: Sequence[np.ndarray]) -> Float[np.ndarray, "times state"]:
    """The columns of a run, whose `leaves` have time as their first axis."""
    parts = [x.reshape(len(x), math.prod(x.shape[1:])) for x in leaves]
    return parts[0] if len(parts) == 1 else np.hstack(parts)
