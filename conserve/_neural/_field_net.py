"""A network for a vector field, in the units of its data."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._data._form import Form
from .._data._trajectories import flatten
from .._sizes import at_least
from ._fixed import AbstractPartlyFixed
from ._networks import MLP, silent
from ._stages import derivatives
from ._types import Data

# The quantile of the residuals that counts as large.
_LARGE = 0.9
# A feature is constant if it varies by less than this share of its size.
_CONSTANT = 1e-5
_REWEIGHTINGS = 5
# The least gain, as a share of the rates. Below it, residuals are rounding errors.
_LEAST_GAIN = 1e-4


class FieldNet(AbstractPartlyFixed):
    """A vector field `linear(x) + gain * network(x)`, called as `f(t, y, args)`.

    The features `x` are the state, any inputs, and the gradients of any invariants,
    standardised on the data. A Hamiltonian field is linear in its energy's gradient.
    The linear part starts as a robust regression, `gain` is the size of what that
    leaves, and the network starts at zero. So training is the same in any units, and a
    linear system extrapolates.

    Example:
        ```python
        field = conserve.FieldNet(data, h, key=key)
        field = conserve.ProjectedField(field, h, scale=field.scale)
        field, losses = conserve.train_field(field, data, optax.adam(3e-3), key=key)
        ```

    Args:
        data: `Trajectories`, whose derivatives or differences it starts from.
        invariants: A function of one state. The stages never train it.
        width: The units in each hidden layer.
        depth: The number of hidden layers.
        activation: Applied after each hidden layer.
        key: Draws the initial weights.

    Attributes:
        scale: The standard deviation of each cell, shaped like a state.
        gain: The typical error of each column's rate, before training.
    """

    invariants: Callable | None
    mean: Float[Array, " features"]
    factor: Float[Array, " features"]
    start: Float[Array, "state features+1"]
    change: Float[Array, "state features+1"]
    network: MLP
    scale: PyTree
    gain: Float[Array, " state"]
    form: Form = eqx.field(static=True)

    def __init__(
        self,
        data: Data,
        invariants: Callable | None = None,
        *,
        width: int = 64,
        depth: int = 3,
        activation: Callable = jax.nn.silu,
        key: PRNGKeyArray,
    ) -> None:
        at_least(1, width=width, depth=depth)
        _, ys, us, dys, weights = derivatives(flatten(data))
        assert ys is not None and dys is not None and weights is not None
        x = np.asarray(
            _every_feature(invariants, data._form, jnp.asarray(ys), us), float
        )
        if not np.isfinite(x).all():
            raise ValueError(
                "The gradient of `invariants` is not finite at some of the observed "
                "states. Leave those samples out, or pass another function."
            )
        mean, spread = x.mean(0), x.std(0)
        varies = spread > _CONSTANT * np.abs(mean)
        factor = varies / np.where(varies, spread, 1)
        design = np.column_stack([(x - mean) * factor, np.ones(len(x))])
        rows = [
            _regress(design, *column) for column in zip(dys.T, weights.T, strict=True)
        ]
        start, gain = map(np.array, zip(*rows, strict=True))
        self.invariants, self.form = invariants, data._form
        self.mean, self.factor, self.start, self.gain, self.change, scale = (
            jnp.asarray(a)
            for a in (
                mean,
                factor,
                start,
                gain,
                0 * start,
                np.where(ys.std(0), ys.std(0), 1),
            )
        )
        self.scale = self.form.unravel(scale)
        sizes = [len(mean), *[width] * depth, len(gain)]
        self.network = silent(MLP(sizes, activation, key=key))

    def trainable(self) -> PyTree:
        return self.change, self.network

    def __call__(self, t: ArrayLike | None, y: PyTree, args: PyTree = None) -> PyTree:
        net, y = self.with_fixed_parts(), self.form.ravel(y).astype(float)
        x = (_features(net.invariants, self.form, y, args) - net.mean) * net.factor
        linear = net.start + net.gain[:, None] * net.change
        rates = jnp.matmul(linear, jnp.append(x, 1), precision="highest")
        return self.form.unravel((rates + net.gain * net.network(x)).astype(y.dtype))


def _features(
    invariants: Callable | None, form: Form, y: Array, u: ArrayLike | None
) -> Float[Array, " features"]:
    parts = [y] if u is None else [y, jnp.ravel(u)]
    if invariants is not None:
        h = lambda y: jnp.asarray(invariants(form.unravel(y)))
        parts.append(jax.jacrev(h)(y).ravel())
    return jnp.concatenate(parts)


@eqx.filter_jit
def _every_feature(
    invariants: Callable | None, form: Form, ys: Array, us: ArrayLike | None
) -> Float[Array, "samples features"]:
    return jax.vmap(lambda y, u: _features(invariants, form, y, u))(ys, us)


def _regress(
    design: Float[np.ndarray, "samples features"],
    rates: Float[np.ndarray, " samples"],
    weights: Float[np.ndarray, " samples"],
) -> tuple[Float[np.ndarray, " features"], float]:
    """Huber's regression by reweighting, and the size of its large residuals."""
    design, rates, weights = (x[weights > 0] for x in (design, rates, weights))
    trust, solution, large = weights**2, np.zeros(design.shape[1]), 0.0
    for _ in range(_REWEIGHTINGS * bool(len(rates))):
        weighted = design.T * trust
        solution = np.linalg.lstsq(weighted @ design, weighted @ rates, _CONSTANT**2)[0]
        left = weights * np.abs(rates - design @ solution)
        large = float(np.quantile(left, _LARGE)) + np.finfo(float).tiny
        trust = weights**2 * large / np.maximum(left, large)
    return solution, max(large, _LEAST_GAIN * float(np.linalg.norm(solution)))
