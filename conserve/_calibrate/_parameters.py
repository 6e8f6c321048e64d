"""Which arrays of a user's modules are estimated, and what they are called."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, PyTree

from .._data._form import Form
from .._estimate._marquardt import Vector
from .._estimate._modules import Modules, TheField
from .._neural._field_net import FieldNet
from .._neural._fixed import fixed_leaves
from .._projection._field import ProjectedField

Mask = Bool[np.ndarray, " parameters"]


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where each array of the pair `(field, observe)` lies in a vector of parameters.

    Attributes:
        pair: As given, but for `TheField`.
        shared: The leaves that all runs share, by their index.
        own: The leaves of which each run has its own.
        labels: The runs' names.
    """

    pair: tuple[PyTree, PyTree]
    shared: tuple[int, ...]
    own: tuple[int, ...]
    labels: tuple[str, ...]

    @classmethod
    def of(
        cls,
        field: PyTree,
        observe: PyTree,
        frozen: Callable | None,
        per_run: Iterable[str],
        labels: Sequence[str],
    ) -> "Layout":
        """The layout of every floating-point array that is not frozen."""
        pair = untied(field, observe)
        leaves, numbered = jax.tree.leaves(pair), _numbered(pair)
        fixed = set(jax.tree.leaves(frozen and frozen(numbered[0])))
        fixed |= fixed_leaves(numbered) | _settings(numbered)
        free = [i for i, x in enumerate(leaves) if eqx.is_inexact_array(x)]
        free = [i for i in free if i not in fixed]
        names = [leaf_names(pair)[i] for i in free]
        for name, i in zip(names, free, strict=True):
            if np.iscomplexobj(leaves[i]) or not np.isfinite(leaves[i]).all():
                raise ValueError(
                    f"The parameter {name} is not a finite real number. Start it from "
                    "one; keep real and imaginary parts apart."
                )
        own = np.zeros(len(free), bool)
        for name in [per_run] if isinstance(per_run, str) else per_run:
            own |= matching(name, names, "per_run")
        indices = np.array(free, int)
        shared, each = (tuple(indices[mask].tolist()) for mask in (~own, own))
        return cls(pair, shared, each, tuple(labels))

    @property
    def order(self) -> tuple[int, ...]:
        """The leaves, as they follow each other in the vector."""
        return self.shared + self.own * len(self.labels)

    def names(self) -> list[str]:
        """A name for each parameter, such as `k[0]` or `observe.gain`."""
        leaves, names = jax.tree.leaves(self.pair), leaf_names(self.pair)
        cells = lambda indices: [
            cell for i in indices for cell in cell_names(names[i], leaves[i].shape)
        ]
        own = [f"{x} of run {run}" for run in self.labels for x in cells(self.own)]
        return cells(self.shared) + own

    def vector(self, pair: PyTree) -> Vector:
        """The parameters of a pair like this one."""
        leaves = jax.tree.leaves(pair)
        parts = [np.asarray(leaves[i], float).ravel() for i in self.order]
        return np.concatenate([[], *parts])

    def tree(self, vector: Vector, pair: PyTree = None) -> tuple[PyTree, PyTree]:
        """The pair with these parameters. Those of each run gain an axis of runs."""
        leaves, structure = jax.tree.flatten(self.pair if pair is None else pair)
        edges = np.cumsum([leaves[i].size for i in self.order], dtype=int)
        values = collections.defaultdict(list)
        for i, part in zip(self.order, np.split(vector, edges), strict=False):
            values[i].append(part.reshape(leaves[i].shape))
        for i, parts in values.items():
            value = np.stack(parts) if i in self.own else parts[0]
            with np.errstate(over="ignore"):
                value = value.astype(leaves[i].dtype)
            leaves[i] = (
                jax.device_put(value) if isinstance(leaves[i], jax.Array) else value
            )
        return structure.unflatten(leaves)

    def modules(self, state: Form) -> Modules:
        """The pair in float64, as the estimator takes it."""
        leaves, structure = jax.tree.flatten(self.pair)
        wide = [np.asarray(x, float) if is_real(x) else x for x in leaves]
        only = lambda keep: structure.unflatten(
            x if keep(i) else None for i, x in enumerate(wide)
        )
        free, observe = {*self.shared, *self.own}, _numbered(self.pair)[1]
        marks = jax.tree.leaves(observe, is_leaf=lambda x: isinstance(x, TheField))
        return Modules(
            only(lambda i: i not in free),
            Form.of(only(self.shared.__contains__)),
            Form.of(only(self.own.__contains__)),
            state,
            any(isinstance(x, TheField) or x in free for x in marks) and bool(free),
        )

    def weights(self, width: int) -> Mask:
        """The parameters that are a network's weights.

        Those are the arrays in equinox's layers; and the arrays along a hidden layer,
        which is an axis longer than `width` that two matrices have.
        """
        leaves = jax.tree.leaves(self.pair)
        network = lambda x: (
            isinstance(x, FieldNet) or type(x).__module__.startswith("equinox.nn")
        )
        parts = jax.tree.leaves(_numbered(self.pair), is_leaf=network)
        inside = set(jax.tree.leaves(list(filter(network, parts))))
        matrices = [set(leaves[i].shape) for i in self.shared if leaves[i].ndim > 1]
        axes = collections.Counter(axis for shape in matrices for axis in shape)
        hidden = {axis for axis, count in axes.items() if count > 1 and axis > width}
        found = [i in inside or bool(hidden & set(leaves[i].shape)) for i in self.order]
        return np.repeat(np.array(found, bool), [leaves[i].size for i in self.order])


def untied(field: PyTree, observe: PyTree) -> tuple[PyTree, PyTree]:
    """The inverse of `tied`. So a parameter that both use is estimated once."""
    same = lambda x: x is field and isinstance(x, eqx.Module)
    return field, jax.tree.map(
        lambda x: TheField() if same(x) else x, observe, is_leaf=same
    )


def leaf_names(pair: tuple[PyTree, PyTree]) -> list[str]:
    """Each leaf's name, as one would write it after `field.`."""
    return [
        (prefix + jax.tree_util.keystr(path)).lstrip(".").replace(".__self__", "")
        for prefix, tree in zip(("", "observe"), pair, strict=True)
        for path, _ in jax.tree.leaves_with_path(tree)
    ]


def state_names(form: Form) -> list[str]:
    """A name for each cell of a start, such as `y0[1]`."""
    paths = jax.tree.leaves_with_path(form.structure.unflatten(range(len(form.shapes))))
    keys = (f"y0{jax.tree_util.keystr(path)}" for path, _ in paths)
    return [
        x for pair in zip(keys, form.shapes, strict=True) for x in cell_names(*pair)
    ]


def cell_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(i) or ''}" for i in np.ndindex(shape)]


def matching(name: str, names: Sequence[str], keyword: str) -> Mask:
    """Which of `names` are `name`, or lie within it."""
    within = tuple(f"{name}{mark}" for mark in ".[ ")
    found = np.array([x == name or x.startswith(within) for x in names], bool)
    if not found.any():
        raise ValueError(
            f"`{keyword}` names {name!r}, which is not estimated. Choose from "
            f"{', '.join(names[:12])}{', ...' * (len(names) > 12)}."
        )
    return found


def is_real(x: PyTree) -> bool:
    return eqx.is_inexact_array(x) and not np.iscomplexobj(x)


def _numbered(tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(range(len(leaves)))


def _settings(numbered: PyTree) -> set[int]:
    """The leaves that set up a projection, such as its `scale`."""
    projected, found = lambda x: isinstance(x, ProjectedField), set()
    for f in filter(projected, jax.tree.leaves(numbered, is_leaf=projected)):
        parts = f.field, f.invariants, f.rate
        found |= set(jax.tree.leaves(f)) - set(jax.tree.leaves(parts)) | _settings(
            parts
        )
    return found
