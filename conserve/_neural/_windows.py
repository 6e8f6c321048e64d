"""The loss on windows of samples, with observed or fitted initial states."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._devices import slow_in_loops
from ._interval import Interval
from ._rollout import AbstractRollout

Flags = Bool[Array, " batch"]
Spans = tuple[Int[Array, "*windows"], Int[Array, "*windows"]]
# On the host until the loop moves it.
Table = Array | np.ndarray


class Windows(eqx.Module):
    """The loss on a batch of windows, each given by its first and last sample.

    A solution further than `reach` from the data has blown up, even if it is finite.
    The share of such windows is the auxiliary output.
    """

    ts: Table
    dts: Table
    ys: Table
    us: Table | None
    slopes: Table | None
    reach: Table
    size: int
    free_starts: bool
    rollout: AbstractRollout
    loss: Callable

    def __call__(
        self, field: PyTree, batch: Spans, key: PRNGKeyArray
    ) -> tuple[Float[Array, ""], dict[str, Array]]:
        if self.free_starts:
            fixed = _constant(field)
            y0, r = jax.vmap(lambda span: self._start(fixed, span, key))(batch)
            value, sound = self._loss(batch, y0, key, field, self.within_reach(r))
        else:
            y0 = jnp.asarray(self.ys[batch[0]])
            attempt = eqx.Partial(self._loss, batch, y0, key)
            sift = _in_two_passes if slow_in_loops(field) else _without_failures
            value, sound = sift(field, attempt, jnp.ones(len(y0), bool))
        return value, {"left_out": jnp.mean(~sound)}

    def score(
        self,
        extent: Float[Array, " state"],
        field: PyTree,
        batch: Spans,
        key: PRNGKeyArray,
    ) -> tuple[Float[Array, ""], dict[str, Array]]:
        """The loss on held-out data, where a failed window misses by their `extent`.

        If it were left out, a module would gain by failing on the hard windows.
        """
        if self.free_starts:
            r = jax.vmap(lambda span: self._start(field, span, key)[1])(batch)
        else:
            solve = lambda span, y0: self.residuals(field, span, y0, key)[0]
            r = jax.vmap(solve)(batch, jnp.asarray(self.ys[batch[0]]))
        sound = self.within_reach(r)
        r = jnp.where(sound[:, None, None], r, extent)
        seen = jax.vmap(self._seen)(batch).at[:, 0].min(self.free_starts)
        return jnp.mean(self.loss(r), where=seen), {"left_out": jnp.mean(~sound)}

    def extent(self) -> Float[np.ndarray, " state"]:
        """The range of each column, on the host."""
        return np.nanmax(self.ys, axis=0) - np.nanmin(self.ys, axis=0)

    def within_reach(
        self, residuals: Float[Array, "*batch window state"]
    ) -> Bool[Array, "*batch"]:
        """Whether a window has neither failed nor blown up."""
        return jnp.all(jnp.abs(residuals) <= self.reach, axis=(-2, -1))

    def rows(self, span: Spans) -> Int[Array, " window"]:
        """A window's samples. The last is repeated where its run ends."""
        return jnp.minimum(span[0] + jnp.arange(self.size), span[1])

    def residuals(
        self,
        field: Callable,
        span: Spans,
        y0: Array,
        key: PRNGKeyArray,
        *,
        forward: bool = False,
        split: Array | None = None,
    ) -> tuple[Float[Array, "window state"], Bool[Array, "window state"]]:
        """The solution from `y0` less the data, and which cells were observed.

        With `split`, each interval is solved in two parts, cut at that fraction.
        """
        rows, seen = self.rows(span), self._seen(span)
        dts = jnp.where(rows[1:] > rows[:-1], self.dts[rows[:-1]], 0)
        pick = lambda x: jnp.asarray(x)[rows[:-1]]
        ts, us, slopes = jax.tree.map(pick, (self.ts, self.us, self.slopes))
        intervals = Interval(ts, dts, us, slopes)
        intervals = intervals if split is None else intervals.split(split)
        key = jax.random.fold_in(key, span[0])
        ys = self.rollout(field, intervals, y0, key, forward=forward)
        ys = ys if split is None else ys[::2]
        # A failure must show even where nothing was observed.
        return jnp.where(seen, ys - self.ys[rows], 0 * ys), seen

    def _seen(self, span: Spans) -> Bool[Array, "window state"]:
        inside = span[0] + jnp.arange(self.size) <= span[1]
        return inside[:, None] & ~jnp.isnan(self.ys[self.rows(span)])

    def _loss(
        self,
        batch: Spans,
        y0: Float[Array, "batch state"],
        key: PRNGKeyArray,
        field: Callable,
        sound: Flags,
    ) -> tuple[Float[Array, ""], Flags]:
        """The loss of the `sound` windows, and which of them prove to be so."""
        # Masking a failed window's loss is not enough, as its gradient is 0 × inf. So
        # a sound one stands in for it.
        stand_in = lambda x: jnp.where(sound, x.T, x[jnp.argmax(sound), ..., None]).T
        batch, y0 = jax.tree.map(stand_in, (batch, y0))
        residuals, seen = jax.vmap(lambda s, y: self.residuals(field, s, y, key))(
            batch, y0
        )
        seen = seen & sound[:, None, None]
        if not self.free_starts:
            seen = seen.at[:, 0].set(False)
        sound = sound & self.within_reach(residuals)
        return jnp.mean(self.loss(residuals), where=seen), sound

    def _start(
        self, field: Callable, span: Spans, key: PRNGKeyArray
    ) -> tuple[Float[Array, " state"], Float[Array, "window state"]]:
        """A window's fitted initial state, and the residuals from it."""
        residuals = lambda y0: self.residuals(field, span, y0, key, forward=True)[0]
        y0 = jnp.asarray(self.ys[span[0]])
        return _best_start(residuals, self.loss, y0, self.size)


def _constant(module: PyTree) -> PyTree:
    arrays, static = eqx.partition(module, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), static)


def _in_two_passes(
    field: Callable, attempt: Callable, sound: Flags
) -> tuple[Float[Array, ""], Flags]:
    """The loss of the windows that an `attempt(field, sound)` leaves, and those."""
    value, sound = attempt(field, attempt(_constant(field), sound)[1])
    return value.astype(float), sound


_without_failures = eqx.filter_custom_vjp(_in_two_passes)


@_without_failures.def_fwd
def _forward(
    perturbed: PyTree, field: Callable, attempt: Callable, sound: Flags
) -> tuple:
    # Failures are rare, so the solve that finds none is also the one differentiated.
    # A loop compiles it once, but has no reverse mode: the gradient is taken inside.
    moving, fixed = eqx.partition(field, perturbed)
    zeros = jax.tree.map(jnp.zeros_like, moving)

    def retry(carry: tuple) -> tuple:
        loss = lambda moving: attempt(eqx.combine(moving, fixed), carry[2])
        value, pull, sound = jax.vjp(loss, moving, has_aux=True)
        again = jnp.any(sound != carry[2])
        gradient = lambda: pull(jnp.ones_like(value))[0]
        grads = jax.lax.cond(sound.any() & ~again, gradient, lambda: zeros)
        return value.astype(float), grads, sound, again

    first = jnp.zeros(()), zeros, sound, True
    value, grads, sound, _ = jax.lax.while_loop(lambda carry: carry[3], retry, first)
    return (value, sound), grads


@_without_failures.def_bwd
def _backward(grads: PyTree, cotangents: tuple, *_: PyTree) -> PyTree:
    return jax.tree.map(lambda g: cotangents[0].astype(g.dtype) * g, grads)


def _best_start(
    residuals: Callable, loss: Callable, y0: Float[Array, " state"], size: int
) -> tuple[Float[Array, " state"], Float[Array, "window state"]]:
    """The start that minimises a window's loss, by Gauss-Newton, and its residuals.

    This is variable projection. The start is solved for at each visit, so none lags
    behind the field, however rarely its window is drawn. The loss is then flat in the
    start, and the field's gradient needs no term for it.
    """
    total = lambda r: jnp.sum(loss(r) - loss(jnp.zeros_like(r)))

    def improve(carry: tuple) -> tuple:
        count, y0, _, _ = carry
        jacobian, r = jax.jacfwd(lambda y0: (residuals(y0),) * 2, has_aux=True)(y0)
        step, expected = _linear_fit(jacobian, r, total)
        after = residuals(y0 + step)
        better = total(after) < total(r)
        # One step is enough unless it left the linear range, as from an outlier.
        again = better & (jnp.abs(total(after) - total(expected)) > 0.1 * total(after))
        y0, r = jnp.where(better, y0 + step, y0), jnp.where(better, after, r)
        return count + 1, y0, r, again

    blank = jnp.zeros((size, len(y0)), y0.dtype)
    _, y0, r, _ = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[0] < 4), improve, (0, y0, blank, True)
    )
    return y0, r


def _linear_fit(
    jacobian: Float[Array, "window state state"],
    r: Float[Array, "window state"],
    total: Callable,
) -> tuple[Float[Array, " state"], Float[Array, "window state"]]:
    """The step that minimises `total(r + jacobian @ step)`, and those residuals."""

    def reweight(_: Array, carry: tuple) -> tuple:
        weighted = carry[0][..., None] * jacobian
        normal = jnp.einsum("tia,tib->ab", weighted, jacobian, precision="highest")
        slope = jnp.einsum("tia,ti->a", weighted, r, precision="highest")
        step = -jnp.linalg.solve(normal, slope)
        left = r + jnp.sum(jacobian * step, axis=-1)
        # A robust loss is least squares with the weights loss'(r) / r.
        weights = jnp.where(left == 0, 0, jax.grad(total)(left) / left)
        weights = jnp.where(left == 0, jnp.max(weights), weights)
        return jnp.where(weights.any(), weights, 1), step, left

    return jax.lax.fori_loop(0, 6, reweight, (jnp.ones_like(r), r[0], r))[1:]
