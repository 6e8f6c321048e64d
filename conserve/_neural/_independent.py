"""Several invariants whose gradients have full rank."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._devices import no_ambient_mesh
from ._calling import Calling
from ._ensemble import members, seed_of
from ._feed import Feed, Task, is_stream
from ._loop import minimise
from ._stall import stalled
from ._standardised import check_foldable, of_state, standardisation
from ._types import Data, History, Optimiser, Settings, Source

States = Float[np.ndarray, "rows state"]
Bases = Float[np.ndarray, "rows known state"]

# A gradient costs nothing while its squared sine to the span of the others is above
# this. Independent laws need not be orthogonal, and often cannot be.
FREE_SQUARED_SINE = 0.5
# Added to the unit gradients' Gram matrix, whose condition number it bounds well
# within float32.
RIDGE = 1e-3
# A variance ratio below this earns no more. Without a floor, a law that is easy to fit
# would pay for being learned twice, and its gradient would swamp the others'.
LEAST_RATIO = 1e-5
# With that floor, two parallel gradients then cost more than any fit earns.
DEPENDENCE = 3.0
# A squared gradient counts as no less than this share of the mean one.
FLAT = 1e-3
# The gradients cost most, so only one sample in this many has them taken.
SAMPLES_PER_GRADIENT = 8
# Unit gradients with a singular value below this count as dependent. It is about the
# square root of `RIDGE`, below which the loss hardly tells them apart.
LEAST_SINGULAR_VALUE = 0.03
# The most states at which the result is checked.
CHECKED_STATES = 512


class Runs(NamedTuple):
    """The whole states, each run's first row and count, and the samples to draw."""

    ys: States
    firsts: Int[np.ndarray, " runs"]
    counts: Int[np.ndarray, " runs"]
    slots: Int[np.ndarray, " slots"]
    call: Calling


@no_ambient_mesh()
def train_independent(
    module: PyTree,
    data: Source,
    read: Callable[[Data], Runs],
    known: Callable | None,
    optimiser: Optimiser,
    settings: Settings,
) -> tuple[PyTree, History]:
    """Train `module` on the standardised states, and return it as one of the data's."""
    if is_stream(data):
        raise TypeError(
            "`independent=True` standardises on all the data, so it takes no iterator. "
            "Pass one `Trajectories`."
        )
    runs, first = read(data), members(module, settings.key)[0]  # pyright: ignore[reportArgumentType]
    check_foldable(first, settings.frozen)
    call, varies = runs.call, np.ptp(runs.ys, axis=0) > 0
    mean, gain, deviation = standardisation(runs.ys, call.form)
    count = _count(first, call, "module")
    laws = Calling(call.form)
    n_laws = 0 if known is None else _count(known, laws, "known")
    known = laws.on_columns(known) if known is not None and n_laws else None

    def prepare(piece: Data) -> Task:
        own = runs if piece is data else read(piece)
        if own.call != call:
            raise ValueError(
                f"`validation` must have states of {call.form}, as `data`."
            )
        bases = _known_bases(known, own.ys, deviation * varies)
        loss = eqx.Partial(
            _loss, call, (own.ys - mean) * gain, bases, varies, own.slots
        )
        return Task(loss, (own.firsts, own.counts))

    feed = Feed(data, prepare)
    _, zs, bases, _, _ = feed.first.loss.args  # pyright: ignore[reportFunctionMemberAccess]
    if count + bases.shape[1] >= varies.sum():
        raise ValueError(
            f"A state that moves in {varies.sum()} columns has at most "
            f"{max(varies.sum() - 1, 0)} independent invariants, but the module has "
            f"{count} outputs and {bases.shape[1]} laws are known. Ask for fewer."
        )
    fold = lambda module: of_state(module, call.form, mean, gain)
    ensemble = seed_of(settings.key).ndim > 1
    finish = lambda module: list(map(fold, module)) if ensemble else fold(module)
    if (callback := settings.callback) is not None:
        report = lambda step, module, metrics: callback(step, finish(module), metrics)
        settings = settings._replace(callback=report)
    module, losses = minimise(module, feed, optimiser, settings)
    for i, member in enumerate(members(module, settings.key)):
        if fault := _fault(_for_inference(member, call), runs._replace(ys=zs), bases):
            warnings.warn(f"Module {i}: " * ensemble + fault, stacklevel=4)
    return finish(module), losses


def _fault(h: Callable, runs: Runs, bases: Bases) -> str | None:
    """Why the outputs of `h` are not independent laws of the `runs`, if so."""
    zs = runs.ys
    rows = np.linspace(0, len(zs) - 1, min(len(zs), CHECKED_STATES)).astype(int)
    gradients = np.asarray(_gradients(h, jnp.asarray(zs[rows]))) * (np.ptp(zs, 0) > 0)
    units = jax.jit(_new_directions)(gradients, bases[rows])
    least = np.median(np.linalg.svd(np.nan_to_num(units), compute_uv=False)[:, -1])
    if least < LEAST_SINGULAR_VALUE:
        return (
            "The invariants are not independent: the least singular value of their "
            f"unit gradients is {least:.1g} in the median. The system may have fewer "
            "laws. Ask for fewer outputs, or train for longer."
        )
    blocks = np.resize(np.arange(len(zs)), (math.ceil(len(zs) / len(rows)), len(rows)))
    values = np.concatenate([_values(h, jnp.asarray(zs[i])) for i in blocks])
    return stalled(
        [values[i : i + n] for i, n in zip(runs.firsts, runs.counts, strict=True)]
    )


def _for_inference(module: Callable, call: Calling) -> Callable:
    """`module` as a function of the columns, with dropout switched off."""
    return call.on_columns(call.bind(call.for_inference(module), jax.random.key(0), 0))


def draw(
    slots: Array, batch: tuple, key: PRNGKeyArray
) -> tuple[Int[Array, "runs slots"], Bool[Array, "runs slots"]]:
    """Rows spread evenly along each run of a batch, and which are not padding."""
    first, count = (x[:, None] for x in batch)
    spread = (slots + jax.random.uniform(key, count.shape)) * (count / len(slots))
    index = jnp.where(count > len(slots), spread.astype(slots.dtype), slots)
    return first + jnp.minimum(index, count - 1), slots < count


def _loss(
    call: Calling,
    zs: Array,
    bases: Array,
    varies: Array,
    slots: Array,
    module: Callable,
    batch: tuple,
    key: PRNGKeyArray,
) -> Float[Array, ""]:
    """mean log(within / √(whole · |∇h|²)) + mean max(0, -log det UUᵀ - c).

    `within` and `whole` are variances. Over `whole` alone, a network gains by going
    flat at the runs, which hides the noise. Over |∇h|² alone (Taubin, 1991), it gains
    by steep wiggles. |∇h|² is a geometric mean, which keeps `h` from levelling off or
    folding. The rows of U are the unit gradients, less their parts along known laws'.
    """
    value_key, gradient_key = jax.random.split(key)
    module = call.on_columns(call.bind(module, key, 2))
    rows, mask = draw(slots, batch, value_key)
    h = jax.vmap(module)(zs[rows.ravel()]).reshape(*rows.shape, -1)
    h = h.astype(jnp.result_type(h, jnp.float32))
    h = h - jax.lax.stop_gradient(h[0, 0])
    unit = _largest(h, (0, 1))[0, 0]
    within, whole = _variances(h / unit, mask[..., None])

    first, count = (x[:, None] for x in batch)
    shape = len(first), math.ceil(len(slots) / SAMPLES_PER_GRADIENT)
    rows = (first + jax.random.randint(gradient_key, shape, 0, count)).ravel()
    gradients = _gradients(module, zs[rows]) * varies / unit[:, None]
    units = _new_directions(gradients, bases[rows])
    size = units.shape[1]
    gram = jnp.sum(units[:, :, None] * units[:, None], -1) + RIDGE * jnp.eye(size)
    pivots = jnp.diagonal(jnp.linalg.cholesky(gram), axis1=1, axis2=2)
    # The determinant is the product of each gradient's squared sine to those before.
    angles = size if bases.shape[1] else size - 1
    excess = angles * math.log(FREE_SQUARED_SINE) - 2 * jnp.log(pivots).sum(1)
    penalty = DEPENDENCE * jnp.mean(jax.nn.relu(excess))
    squares = jnp.sum(gradients**2, -1) + jnp.finfo(h.dtype).eps ** 2
    steepness = jnp.exp(jnp.mean(jnp.log(squares + FLAT * squares.mean(0)), 0))
    ratios = within * jax.lax.rsqrt(whole) * jax.lax.rsqrt(steepness)
    return jnp.mean(jnp.log(ratios + LEAST_RATIO)) + penalty


def _variances(
    h: Float[Array, "runs slots laws"], mask: Bool[Array, "runs slots 1"]
) -> Iterator[Float[Array, " laws"]]:
    """Each output's variance within runs, and its whole variance. Neither is zero."""
    for axis in (1, (0, 1)):
        change = h - jnp.mean(h, axis, where=mask, keepdims=True)
        yield jnp.mean(change**2, (0, 1), where=mask) + jnp.finfo(h.dtype).eps ** 2


def _new_directions(
    gradients: Float[Array, "rows laws state"], bases: Array | Bases
) -> Float[Array, "rows laws state"]:
    """The unit gradients at each state, less their parts in the span of `bases`."""
    gradients = gradients / _largest(gradients, -1)
    squares = jnp.sum(gradients**2, -1, keepdims=True)
    units = gradients * jax.lax.rsqrt(jnp.where(squares > 0, squares, 1))
    return units - units @ bases.mT @ bases


def _largest(x: Array, axis: int | tuple[int, int]) -> Array:
    """A unit for `x` in which no square overflows or underflows."""
    largest = jnp.max(jnp.abs(jax.lax.stop_gradient(x)), axis, keepdims=True)
    return jnp.where(largest > 0, largest, 1)


def _known_bases(
    known: Callable | None, ys: States, deviation: Float[np.ndarray, " state"]
) -> Bases:
    """At each state, orthonormal rows that span the known laws' standardised gradients.

    As arrays, these also tell a checkpoint which laws were known.
    """
    if known is None:
        return np.zeros((len(ys), 0, ys.shape[1]))
    gradients = _gradients(known, jnp.asarray(ys))
    precision = np.sqrt(jnp.finfo(gradients.dtype).eps)
    gradients = np.asarray(gradients, float) * deviation
    # Noise can take a few samples out of a law's domain. There it constrains nothing.
    gradients[~np.isfinite(gradients).all(-1)] = 0
    norms = np.linalg.norm(gradients, axis=-1, keepdims=True)
    if len(flat := np.flatnonzero(np.median(norms, axis=0) == 0)):
        raise ValueError(
            f"The outputs {flat.tolist()} of `known` have a gradient that is zero or "
            "not finite at most of the data's states. Write them in `jax.numpy`, as "
            "functions of the columns that vary, in the data's own units."
        )
    units = gradients / np.where(norms > 0, norms, 1)
    _, values, bases = np.linalg.svd(units, full_matrices=False)
    spanned = values > precision
    return (bases * spanned[..., None])[:, : spanned.sum(1).max()]


@eqx.filter_jit
def _gradients(function: Callable, ys: Array) -> Float[Array, "rows laws state"]:
    return jax.vmap(jax.jacrev(lambda y: jnp.ravel(jnp.asarray(function(y), float))))(
        ys
    )


@eqx.filter_jit
def _values(function: Callable, ys: Array) -> Float[Array, "rows laws"]:
    return jax.vmap(lambda y: jnp.ravel(jnp.asarray(function(y), float)))(ys)


def _count(function: Callable | object, call: Calling, name: str) -> int:
    """The number of outputs of a function of one state."""
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function of one state, got {function!r}. For several "
            "laws, return a vector."
        )
    state = jax.ShapeDtypeStruct((call.form.size,), jnp.result_type(float))
    flat = _for_inference(function, call)
    shape = jax.eval_shape(lambda y: jnp.asarray(flat(y)), state).shape
    if len(shape) > 1:
        raise ValueError(
            f"`{name}` returned shape {shape} for one state. It must return a scalar "
            "or a vector."
        )
    return math.prod(shape)
