"""Training networks on what the principal components, and the fitted field, leave."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._data._observations import RESOLUTION
from .._data._trajectories import Samples, unflatten
from .._document import Document, Node
from .._estimate import Problem, smooth
from .._estimate._integrate import flow
from .._fields import AbstractKind, Context, NeuralField
from .._fields._codec import (
    Function,
    read_autoencoder,
    read_function,
    write_autoencoder,
    write_function,
)
from .._fields._functions import batched
from .._fields._kind import read_field, write_field
from .._neural import train_autoencoder, train_field, train_through_solver
from .._neural._networks import MLP, Autoencoder, silent
from .._projection._field import ProjectedField
from .._terms import Numbers
from ._checkpoint import Checkpoint
from ._dynamics import Dynamics, Latent, Pointwise

Module = TypeVar("Module")

_FIELD_WIDTHS, _AUTOENCODER_WIDTHS = (64, 64, 64), (64, 64)
# Each stage's peak learning rate, and its steps at an effort of one.
_STAGES = {
    "autoencoder": (3e-3, 10_000),
    "derivatives": (4e-3, 20_000),
    "solver": (1e-3, 2500),
}
# The rate rises over one step in so many, which is also the fewest steps.
_WARM_UP = 30
_POINTS, _WINDOWS, _WINDOW = 128, 16, 8
# A solver's step turns by at most this angle, with at most so many to an interval.
_TURN, _MOST_SUBSTEPS = 0.8, 4
# The solver's stage takes its full steps up to so many coordinates, and fits each
# window's start up to so many: both cost in proportion.
_SMALL, _FREE_STARTS = 4, 8
# The quantile of the residuals, and of the rates, that counts as large.
_LARGE = 0.9
# An autoencoder is tried if the components miss more than so many times the noise's
# variance, and kept if it leaves less than this share of that.
_BEYOND_NOISE, _IMPROVED = 2.0, 0.7


class _PseudoHuber(eqx.Module):
    """Quadratic up to `scale` and linear beyond, in units of `scale`."""

    scale: Float[Numbers, " latent"]

    def __call__(self, residual: Array) -> Array:
        return jnp.sqrt(1 + (residual / self.scale) ** 2) - 1


class Training(NamedTuple):
    """The options of `fit` that concern how it trains.

    Attributes:
        external: The user's invariants, which a checkpoint cannot hold.
    """

    effort: float
    checkpoint: Checkpoint | None
    mesh: Mesh | None
    progress: bool
    external: Function | None

    def stage(self, name: str, share: float = 1.0) -> dict[str, Any]:
        """The arguments of the stage `name`, with a `share` of its steps."""
        rate, steps = _STAGES[name]
        steps = max(int(steps * share * self.effort), _WARM_UP)
        return {
            "optimiser": _adam(rate, steps),
            "steps": steps,
            "checkpoint": self.checkpoint and self.checkpoint.stage(name),
            "mesh": self.mesh,
            "progress": self.progress,
        }

    def start(self, name: str, make: Callable[[], Document]) -> Node:
        """What a training starts from: that of the checkpoint, or else a new one."""
        if self.checkpoint and (kept := self.checkpoint.recall(name)):
            return kept
        document = make()
        if self.checkpoint:
            self.checkpoint.keep(name, document)
        return Node(document, "", np.asarray)


@functools.cache
def _adam(rate: float, steps: int) -> optax.GradientTransformation:
    """Cached, since a new optimiser would be compiled anew."""
    return optax.adam(
        optax.warmup_cosine_decay_schedule(0.0, rate, steps // _WARM_UP, steps)
    )


class _OfLatent(eqx.Module):
    """Functions of `x`, as those of `z`."""

    function: Callable
    latent: Latent

    def __call__(self, z: Float[Array, " latent"]) -> Float[Array, " laws"]:
        return self.function(self.latent.decode(z))


def add_network(
    dynamics: Dynamics,
    laws: tuple[Callable, float] | None,
    problem: Problem,
    context: Context,
    key: PRNGKeyArray,
    training: Training,
) -> NeuralField:
    """Train on derivatives or differences, which is cheap; then through the solver.

    The solver's field is projected onto `laws`, a function of `x` and its damping. The
    first stage's is not, so that it learns to have no part across their level sets.

    Raises:
        FloatingPointError: Training diverged.
    """
    build, first, second = jax.random.split(key, 3)
    size, inputs = problem.guess.shape[1], problem.samples.us.shape[1]

    def start() -> Document:
        document = _network_start(dynamics.field, problem, context, build, training)
        if laws:
            document |= {"laws": write_function(laws[0], []), "damping": laws[1]}
        return document

    node = training.start("network", start)
    field = read_field(node["field"], size, inputs, training.external)
    assert isinstance(field, NeuralField)
    data, substeps = (
        unflatten(_read_samples(node["samples"])),
        node["substeps"].integer(1, _MOST_SUBSTEPS),
    )
    scale, fixed = node["scale"].positive(size), lambda f: (f.field.base, f.field.gain)
    module, _ = train_field(
        Pointwise(field.padded()),
        data,
        key=first,
        batch_size=_POINTS,
        loss=_PseudoHuber(scale),
        frozen=fixed,
        **training.stage("derivatives"),
    )
    frozen: Callable = fixed
    if "laws" in node.value:
        h, _ = read_function(node["laws"], len(dynamics.decay), training.external)
        module = ProjectedField(
            module, _OfLatent(h, dynamics.latent), damping=node["damping"].number()
        )
        frozen = lambda f: (fixed(f.field), f.invariants)
    module, _ = train_through_solver(
        module,
        data,
        check=False,
        key=second,
        batch_size=_WINDOWS,
        window=_WINDOW,
        free_starts=size <= _FREE_STARTS,
        substeps=substeps,
        loss=_PseudoHuber(scale * node["interval"].number()),
        frozen=frozen,
        **training.stage("solver", 1 / substeps / max(1, size / _SMALL)),
    )
    module = module.field if isinstance(module, ProjectedField) else module
    assert isinstance(module, Pointwise) and isinstance(module.field, NeuralField)
    return dataclasses.replace(field, network=jax.device_get(module.field.network))


def _network_start(
    base: AbstractKind,
    problem: Problem,
    context: Context,
    key: PRNGKeyArray,
    training: Training,
) -> Document:
    some = context.thin(problem, 0)
    states, dt, size = smooth(base, some).states, some.dt, problem.guess.shape[1]
    us, tolerance = some.samples.us, np.full(size, RESOLUTION**2)

    def residuals(field: AbstractKind) -> tuple[np.ndarray, np.ndarray]:
        solved = flow(
            field, states, us, some.samples.slopes, dt, tolerance, parameters=False
        )
        rows = np.flatnonzero((dt > 0) & ~solved.failed)
        if len(rows) == 0:
            raise FloatingPointError("The field cannot be solved between any samples.")
        rates = np.abs(np.linalg.eigvals(solved.jacobian[rows])).max(axis=1)
        return np.abs(states[rows + 1] - solved.end[rows]) / dt[rows, None], rates * dt[
            rows
        ]

    left, turns = residuals(base)
    scale = np.maximum(np.quantile(left, _LARGE, axis=0), RESOLUTION)
    gain, samples = scale.copy(), problem.samples
    if problem.velocities:
        gain[[position for position, _, _ in problem.velocities]] = 0
        samples = some.samples._replace(ys=states)
    network = silent(
        MLP([size + us.shape[1], *_FIELD_WIDTHS, size], jax.nn.silu, key=key)
    )
    field = NeuralField(base, network, gain)  # pyright: ignore[reportCallIssue]
    older = training.checkpoint and training.checkpoint.older_weights(
        ("solver", "derivatives"), network
    )
    if older:
        # It took states about their mean.
        centre = older.layers[0].bias - older.layers[0].weight[
            :, :size
        ] @ problem.guess.mean(axis=0)
        older = eqx.tree_at(
            lambda m: m.layers[0].bias,
            older,
            centre.astype(older.layers[0].bias.dtype),  # pyright: ignore[reportOptionalMemberAccess]
        )
        trial = NeuralField(base, older, gain)  # pyright: ignore[reportCallIssue]
        field = (
            trial
            if np.mean(residuals(trial)[0] / scale) < np.mean(left / scale)
            else field
        )
    return {
        "field": write_field(field, []),
        "samples": samples._asdict(),
        "scale": scale,
        "interval": float(np.median(dt[dt > 0])),
        "substeps": int(
            np.clip(np.ceil(np.quantile(turns, _LARGE) / _TURN), 1, _MOST_SUBSTEPS)
        ),
    }


def add_autoencoder(
    latent: Latent,
    samples: Samples,
    noise: float,
    key: PRNGKeyArray,
    training: Training,
) -> Latent:
    """Train an autoencoder on what the components miss, if that is more than noise.

    `samples` are standardised, with noise of the variance `noise`.
    """
    xs = samples.ys[~np.isnan(samples.ys).any(axis=1)]
    rebuilt = lambda m: (
        batched(_rebuild, m, xs, np)
        if m.autoencoder
        else xs @ m.encoder.T @ m.decoder.T
    )
    error = lambda m: float(np.mean((rebuilt(m) - xs) ** 2))
    if len(xs) == 0 or error(latent) < _BEYOND_NOISE * noise + RESOLUTION**2:
        return latent
    *_, build, shuffle = jax.random.split(key, 5)
    size, count = xs.shape[1], len(latent.columns(xs.shape[1]))

    def make() -> Document:
        net = Autoencoder(size, count, widths=_AUTOENCODER_WIDTHS, key=build)
        net = eqx.tree_at(lambda m: (m.encoder, m.decoder), net, replace_fn=silent)
        older = training.checkpoint and training.checkpoint.older_weights(
            ("autoencoder",), net
        )
        if older and error(dataclasses.replace(latent, autoencoder=older)) < error(
            latent
        ):
            net = older
        return {"autoencoder": write_autoencoder(net), "samples": samples._asdict()}

    node = training.start("autoencoder", make)
    net = read_autoencoder(node["autoencoder"], size, count)
    trained, _ = train_autoencoder(
        dataclasses.replace(latent, autoencoder=net),
        unflatten(_read_samples(node["samples"])),
        key=shuffle,
        frozen=lambda m: (m.encoder, m.decoder),
        **training.stage("autoencoder"),
    )
    trained = dataclasses.replace(
        latent, autoencoder=jax.device_get(trained.autoencoder)
    )
    return trained if error(trained) < _IMPROVED * error(latent) else latent


def _rebuild(latent: Latent, x: Array) -> Array:
    return latent.decode(latent.encode(x))


def _read_samples(node: Node) -> Samples:
    ts = node["ts"].array(None)
    cells = lambda name: node[name].array(len(ts), None, finite=False)
    return Samples(
        ts,
        cells("ys"),
        None if node["dys"].value is None else cells("dys"),
        node["run"].array(len(ts), kind="i"),
        node["starts"].array(None, kind="i"),
        cells("us"),
        cells("slopes"),
    )
