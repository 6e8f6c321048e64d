"""Which columns belong to which particle, or to which site of a grid."""

import dataclasses
import itertools
import math
import operator
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Int

# `x1`, `vx_1` and `x_sun`; or else `sun_x` and `sun.vx`. Any may end in `_dot`.
_COORDINATES = (
    re.compile(
        r"(?P<v>v?)_?(?P<axis>[xyz])(?:[_. ]|(?=\d))(?P<body>.+?)(?P<dot>_dot)?"
    ),
    re.compile(r"(?P<body>.+?)[_. ](?P<v>v?)_?(?P<axis>[xyz])(?P<dot>_dot)?"),
)
# `u7`, `u_7`, `u[7]`, `u3_4` and `u[3,4]`.
_SITE = re.compile(r"([^\W\d]+?)[_\[]?(\d{1,9}(?:[_,]\d{1,9})?)\]?(_dot)?")
# On a shorter ring, each site is a neighbour of all the others.
_FEWEST_SITES = 4
# Fewer numbered columns than this are left to the search for general laws.
_FEWEST_COLUMNS = 8
MOST_BODIES, MOST_FIELDS, MOST_COLUMNS = 256, 4, 2**15


@dataclasses.dataclass(frozen=True)
class Particles:
    """States that the columns are those of particles, as `structure=`.

    Unless their names say otherwise, the columns are each body's position in turn, and
    then each one's velocity. Point vortices in a plane have positions alone.

    Example:
        ```python
        conserve.discover(data, key=key, structure=conserve.Particles(3, dimensions=2))
        ```
    """

    count: int
    dimensions: int = 3


@dataclasses.dataclass(frozen=True)
class Grid:
    """States that the columns are values on a regular grid, as `structure=`.

    Unless their names say otherwise, the columns are each field in turn, row by row.

    Example:
        ```python
        conserve.fit(data, key=key, structure=conserve.Grid((64, 64), periodic=True))
        ```

    Attributes:
        shape: The sites along each of one or two axes.
        periodic: Whether the axes wrap round. By default the data decide for each.
    """

    shape: int | tuple[int, ...]
    periodic: bool | None = None


Structure = Literal["auto", "particles", "grid"] | Particles | Grid | None


class Bodies(NamedTuple):
    """The columns of each body. Point vortices have no velocities."""

    labels: tuple[str, ...]
    positions: Int[np.ndarray, "axes bodies"]
    velocities: Int[np.ndarray, "axes bodies"] | None

    def __str__(self) -> str:
        kind = "point vortices" if self.velocities is None else "particles"
        return f"{len(self.labels)} {kind} in {len(self.positions)} dimensions"


class Sites(NamedTuple):
    """The column of each field at each site."""

    labels: tuple[str, ...]
    columns: Int[np.ndarray, "fields *sites"]
    periodic: bool | None = None

    def __str__(self) -> str:
        shape = " × ".join(map(str, self.columns.shape[1:]))
        return f"{' and '.join(self.labels)} on a grid of {shape} sites"


def layouts(structure: Structure, names: Sequence[str]) -> list[Bodies | Sites]:
    """The layout that `structure` states, or for "auto" those that `names` suggest."""
    if structure is None:
        return []
    if structure == "auto":
        grid = _sites(names) if len(names) >= _FEWEST_COLUMNS else None
        if grid and len(names) > MOST_COLUMNS:
            raise ValueError(_excess(grid))
        return [x for x in (_bodies(names), grid) if x and not _excess(x)]
    if isinstance(structure, Particles):
        layout = _stated_bodies(structure, names)
    elif isinstance(structure, Grid):
        layout = _stated_sites(structure, names)
    elif structure in ("particles", "grid"):
        if not (layout := (_sites if structure == "grid" else _bodies)(names)):
            example = "u0, u1, u2, u3" if structure == "grid" else "x1, y1, vx1, vy1"
            raise ValueError(
                f"The columns {', '.join(names[:6])}{', ...' * (len(names) > 6)} are "
                f"not named as for structure={structure!r}. Name every one, as in "
                f"{example}, ..., or state a `conserve.{structure.title()}`."
            )
    else:
        raise ValueError(
            f"`structure` is {structure!r}. It must be 'auto', 'particles', 'grid', "
            "None, a `conserve.Particles` or a `conserve.Grid`."
        )
    if excess := _excess(layout):
        raise ValueError(excess)
    return [layout]


def channel_axis(shape: tuple[int, ...]) -> int | None:
    """The first or last axis of an image, if it is short enough to count fields."""
    most = MOST_FIELDS if len(shape) > 2 else _FEWEST_SITES - 1
    ends = (0, len(shape) - 1) if len(shape) > 1 else ()
    return next((axis for axis in ends if shape[axis] <= most), None)


def require_layout(shapes: Sequence[tuple[int, ...]], names: Sequence[str]) -> None:
    """Refuse a state with an array of several axes, unless it is a grid or bodies."""
    shape = max(shapes, key=len)
    if sum(size > 1 for size in shape) > 1 and not (_sites(names) or _bodies(names)):
        raise ValueError(
            f"A state has an array of shape {shape}, which `discover` and `fit` take "
            f"as a grid: up to {MOST_FIELDS} fields, first or last, on the same one or "
            f"two axes of {_FEWEST_SITES} sites or more, with `names` that say so or "
            "none. To take the cells singly, flatten each state to a vector, as "
            "`data.map(lambda y: jax.flatten_util.ravel_pytree(y)[0])` does."
        )


def _excess(layout: Bodies | Sites) -> str:
    """How `layout` is too large, if it is."""
    if isinstance(layout, Bodies):
        many, limit = len(layout.labels) > MOST_BODIES, f"{MOST_BODIES} bodies"
    else:
        many = layout.columns.size > MOST_COLUMNS or len(layout.labels) > MOST_FIELDS
        limit = f"{MOST_FIELDS} fields and {MOST_COLUMNS:,} columns"
    return (
        many * f"The data are {layout}, and the limit is {limit}. Pass fewer columns."
    )


def _bodies(names: Sequence[str]) -> Bodies | None:
    """The bodies, if every name is a coordinate of one, and all have the same ones."""
    for pattern in _COORDINATES:
        matches = filter(None, (re.fullmatch(pattern.pattern, n, re.I) for n in names))
        keys = [
            (bool(m["v"] or m["dot"]), m["axis"].lower(), m["body"]) for m in matches
        ]
        place: dict[tuple, int] = {key: column for column, key in enumerate(keys)}
        rates, axes = (sorted({key[i] for key in keys}) for i in (0, 1))
        labels = tuple(dict.fromkeys(key[2] for key in keys))
        shape = len(rates), len(axes), len(labels)
        if not len(names) == len(place) == math.prod(shape) or len(axes) < 2:
            continue
        every = itertools.product(rates, axes, labels)
        columns = np.reshape([place[key] for key in every], shape)
        if len(rates) == 2 and len(labels) >= 2:
            return Bodies(labels, columns[0], columns[1])
        if rates == [False] and len(axes) == 2 and len(labels) >= 3:
            return Bodies(labels, columns[0], None)
    return None


def _sites(names: Sequence[str]) -> Sites | None:
    """The grid, if every name is a field at a site, and no site lacks a field."""
    place = {}
    for column, name in enumerate(names):
        if (match := _SITE.fullmatch(name)) is None:
            return None
        site = map(int, re.split("[_,]", match[2]))
        place[match[1] + (match[3] or ""), *site] = column
    if len(place) < len(names) or len({len(key) for key in place}) != 1:
        return None
    fields, *indices = zip(*place, strict=True)
    labels = tuple(dict.fromkeys(fields))
    axes = [labels, *(range(min(i), max(i) + 1) for i in indices)]
    shape = [len(axis) for axis in axes]
    if math.prod(shape) != len(names) or min(shape[1:]) < _FEWEST_SITES:
        return None
    return Sites(
        labels, np.reshape([place[k] for k in itertools.product(*axes)], shape)
    )


def _stated_bodies(stated: Particles, names: Sequence[str]) -> Bodies:
    count, axes = operator.index(stated.count), operator.index(stated.dimensions)
    if count < 2 or axes not in (2, 3):
        raise ValueError(f"{stated} needs two bodies or more, in 2 or 3 dimensions.")
    if len(names) not in (2 * count * axes, 2 * count * (axes == 2)):
        raise ValueError(
            f"{stated} needs {2 * count * axes} columns of positions and velocities, "
            f"but the data have {len(names)}. If they are positions alone, use "
            "`data.with_velocities()`."
        )
    if named := _bodies(names):
        if named.positions.shape != (axes, count):
            raise ValueError(f"The columns are named as {named}, not as {stated}.")
        return named
    first, *second = np.arange(len(names)).reshape(-1, count, axes).swapaxes(1, 2)
    return Bodies(tuple(map(str, range(1, count + 1))), first, next(iter(second), None))


def _stated_sites(stated: Grid, names: Sequence[str]) -> Sites:
    shape = tuple(map(operator.index, np.ravel(stated.shape)))
    if len(shape) not in (1, 2) or min(shape) < _FEWEST_SITES:
        raise ValueError(
            f"{stated} needs one or two axes, of {_FEWEST_SITES} sites or more."
        )
    if len(names) % math.prod(shape):
        raise ValueError(
            f"{stated} needs {math.prod(shape)} columns for each field, but the data "
            f"have {len(names)}. Correct its shape, or leave out the other columns."
        )
    if (named := _sites(names)) and named.columns.shape[1:] == shape:
        return named._replace(periodic=stated.periodic)
    columns = np.arange(len(names)).reshape(-1, *shape)
    labels = tuple(f"u{i + 1}" for i in range(len(columns)))
    return Sites(labels if len(labels) > 1 else ("u",), columns, stated.periodic)
