"""Sums over samples, on the host or split among devices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from ._devices import constrain, no_ambient_mesh, to_host


def inner(
    a: Float[np.ndarray, "samples left"],
    b: Float[np.ndarray, "samples right"],
    mesh: Mesh | None,
) -> Float[np.ndarray, "left right"]:
    """`a.T @ b` in float64. Each device of `mesh` gets only the rows that it sums."""
    if mesh is None or len(a) == 0:
        return a.T @ b
    # These sums are the matrices of normal equations, for which float32 is too coarse.
    with no_ambient_mesh(), jax.enable_x64(True):
        left = _split(a, mesh)
        total = _inner(left, left if b is a else _split(b, mesh), mesh)
        return to_host(total)[: a.shape[1], : b.shape[1]].copy()


@functools.partial(jax.jit, static_argnames="mesh")
def _inner(a: Array, b: Array, mesh: Mesh) -> Array:
    return constrain(jnp.matmul(a.T, b, precision="highest"), mesh)


def _split(x: np.ndarray, mesh: Mesh) -> Array:
    """An equal share of the rows on each device.

    A search meets hundreds of shapes, so zeros pad each share to one of a few.
    """
    share = -(-len(x) // mesh.size)
    rows, columns = _at_least(share, 512), _at_least(x.shape[1], 32)

    def part(index: tuple[slice, ...] | None) -> np.ndarray:
        assert index is not None
        own = x[(index[0].start or 0) // rows * share :][:share]
        return np.pad(own, ((0, rows - len(own)), (0, columns - x.shape[1])))

    sharding = NamedSharding(mesh, PartitionSpec("batch"))
    return jax.make_array_from_callback((rows * mesh.size, columns), sharding, part)


def _at_least(size: int, least: int) -> int:
    return max(least, 1 << (size - 1).bit_length())
