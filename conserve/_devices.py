"""Where arrays live, and whether the processes that share them agree."""

import contextlib
import hashlib
import zlib
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree


def flat_mesh(mesh: object) -> Mesh | None:
    """The devices of `mesh` along one axis, whose sharding the compiler infers."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`, got {type(mesh).__name__}. For all "
            "devices, pass `jax.make_mesh((jax.device_count(),), ('batch',))`."
        )
    return Mesh(mesh.devices.ravel(), ("batch",))


@contextlib.contextmanager
def no_ambient_mesh() -> Iterator[None]:
    """Sets aside a caller's `jax.set_mesh`, which would clash with `flat_mesh`."""
    with jax.set_mesh(None):
        yield


def leads(mesh: Mesh | None) -> bool:
    """Whether this is the process that writes checkpoints and shows progress."""
    return mesh is None or mesh.devices[0].process_index == jax.process_index()


def agreed(describe: Callable[[], str], mesh: Mesh | None) -> bool:
    """Whether all the processes that train together give the same description."""
    if mesh is None or not mesh.is_multi_process:
        return True
    ours = np.array([zlib.crc32(describe().encode())], np.uint32)
    return bool(to_host(_all_equal(_assemble(ours, (mesh.size,), mesh, "batch"), mesh)))


def require_agreement(mesh: Mesh | None, *inputs: PyTree) -> None:
    """Refuse inputs that differ between processes, which would wait for ever."""

    def describe() -> str:
        leaves = jax.tree.leaves(inputs)
        numbers = [x for x in leaves if isinstance(x, int | float | str)]
        return f"{digest(leaves)} {numbers}"

    if not agreed(describe, mesh):
        raise ValueError(
            "The processes differ in their data, module, key or options. Give each the "
            "same, with all of the data: the work is split for you."
        )


@eqx.filter_jit
def _all_equal(x: jax.Array, mesh: Mesh) -> jax.Array:
    return constrain(x.min() == x.max(), mesh)


def _assemble(
    part: PyTree, shape: tuple[int, ...], mesh: Mesh, *axes: str
) -> jax.Array:
    """An array of which each of this process's devices holds `part`."""
    parts = [jax.device_put(part, device) for device in mesh.local_devices]
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.make_array_from_single_device_arrays(shape, sharding, parts)


def to_host(tree: PyTree) -> PyTree:
    """A NumPy copy of arrays that every device holds in full."""

    def fetch(x: PyTree) -> PyTree:
        if not isinstance(x, jax.Array) or is_key(x):
            return x
        return jax.device_get(x.addressable_data(0) if x.is_fully_replicated else x)

    return jax.tree.map(fetch, tree)


def host_arrays(tree: PyTree) -> list[np.ndarray]:
    """The arrays in `tree`, with each key as its numbers."""
    leaves = filter(eqx.is_array, jax.tree.leaves(tree))
    plain = [jax.random.key_data(x) if is_key(x) else x for x in leaves]
    return [np.asarray(x) for x in to_host(plain)]


def digest(tree: PyTree) -> str:
    """A hash of the arrays in `tree`."""
    sha = hashlib.sha256()
    for x in host_arrays(tree):
        sha.update(f"{x.dtype.name}{x.shape}".encode())
        sha.update(x.tobytes())
    return sha.hexdigest()


def to_devices(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """A copy of the arrays on each device of `mesh`, or on the default device."""

    def put(x: PyTree) -> PyTree:
        if not eqx.is_array(x):
            return x
        if mesh is None or is_key(x):
            return jax.device_put(x)
        return _assemble(x, x.shape, mesh)

    return jax.tree.map(put, to_host(tree))


def on_device(tree: PyTree) -> PyTree:
    """`tree` with JAX arrays for NumPy's. Unlike `to_devices`, it works under `jit`.

    JAX remembers the dtype that it gave a NumPy argument, even once x64 is toggled.
    """

    def put(x: PyTree) -> PyTree:
        if not isinstance(x, np.ndarray | np.generic):
            return x
        # Unlike `jnp.asarray`, this compiles nothing for a new shape.
        return jax.device_put(np.array(x, jax.dtypes.canonicalize_dtype(x.dtype)))

    return jax.tree.map(put, tree)


def constrain(tree: PyTree, mesh: Mesh | None, *axes: str) -> PyTree:
    """Inside `jit`, split the leading axes as named. They need not divide evenly."""
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.lax.with_sharding_constraint(tree, sharding)


def slow_in_loops(module: PyTree, leading_axes: int = 0) -> bool:
    """Whether `module` seems to convolve images on a CPU, going by its arrays' axes.

    XLA lays a convolution out for its fast CPU kernels only outside loops.
    """
    arrays = filter(eqx.is_array, jax.tree.leaves(module))
    return jax.default_backend() == "cpu" and any(
        x.ndim >= leading_axes + 4 for x in arrays
    )


def is_key(x: PyTree) -> bool:
    """Whether `x` is an array of JAX keys, which NumPy cannot hold."""
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
