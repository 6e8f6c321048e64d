"""The loss on windows of samples, with observed or fitted initial states."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ._interval import Interval
from ._rollout import Rollout

Flags = Bool[Array, " batch"]
Spans = tuple[Int[Array, "*windows"], Int[Array, "*windows"]]
# On the host until the loop moves it.
Table = Array | np.ndarray


class Windows(eqx.Module):
    """The loss on a batch of windows, each given by its first and last sample.

    A solution further than `reach` from the data has blown up, even if it is finite.
    """

    ts: Table
    dts: Table
    ys: Table
    us: Table | None
    slopes: Table | None
    reach: Table
    size: int
    free_starts: bool
    rollout: Rollout
    loss: Callable

    def __call__(
        self, field: PyTree, batch: Spans, key: PRNGKeyArray
    ) -> Float[Array, ""]:
        if not self.free_starts:
            y0 = jnp.asarray(self.ys[batch[0]])
            attempt = eqx.Partial(self._loss, batch, y0)
            return _without_failures(field, attempt, jnp.ones(len(y0), bool))
        arrays, static = eqx.partition(field, eqx.is_array)
        fixed = eqx.combine(jax.lax.stop_gradient(arrays), static)
        y0, sound = jax.vmap(lambda span: self._start(fixed, span))(batch)
        return self._loss(batch, y0, field, sound)[0]

    def _loss(
        self,
        batch: Spans,
        y0: Float[Array, "batch state"],
        field: Callable,
        sound: Flags,
    ) -> tuple[Float[Array, ""], Flags]:
        """The loss of the `sound` windows, and which of them prove to be so."""
        # Masking a failed window's loss is not enough, as its gradient is 0 × inf. So
        # a sound one stands in for it.
        stand_in = lambda x: jnp.where(sound, x.T, x[jnp.argmax(sound), ..., None]).T
        batch, y0 = jax.tree.map(stand_in, (batch, y0))
        residuals, seen = jax.vmap(lambda *a: self._residuals(field, *a))(batch, y0)
        seen = seen & sound[:, None, None]
        if not self.free_starts:
            seen = seen.at[:, 0].set(False)
        within = jnp.all(jnp.abs(residuals) <= self.reach, axis=(1, 2))
        return jnp.mean(self.loss(residuals), where=seen), sound & within

    def _residuals(
        self, field: Callable, span: Spans, y0: Array, forward: bool = False
    ) -> tuple[Float[Array, "window state"], Bool[Array, "window state"]]:
        first, last = span
        rows = first + jnp.arange(self.size)
        inside, rows = rows <= last, jnp.minimum(rows, last)
        dts = jnp.where(inside[1:], self.dts[rows[:-1]], 0)
        pick = lambda x: jnp.asarray(x)[rows[:-1]]
        ts, us, slopes = jax.tree.map(pick, (self.ts, self.us, self.slopes))
        ys = self.rollout(field, Interval(ts, dts, us, slopes), y0, forward=forward)
        seen = inside[:, None] & ~jnp.isnan(self.ys[rows])
        # A failure must show even where nothing was observed.
        return jnp.where(seen, ys - self.ys[rows], 0 * ys), seen

    def _start(
        self, field: Callable, span: Spans
    ) -> tuple[Float[Array, " state"], Bool[Array, ""]]:
        """A window's fitted initial state, and whether the solve from it succeeds."""
        residuals = lambda y0: self._residuals(field, span, y0, forward=True)[0]
        y0, r = _best_start(
            residuals, self.loss, jnp.asarray(self.ys[span[0]]), self.size
        )
        return y0, jnp.all(jnp.abs(r) <= self.reach)


@eqx.filter_custom_vjp
def _without_failures(
    field: Callable, attempt: Callable, sound: Flags
) -> Float[Array, ""]:
    """The loss of the windows that an `attempt(field, sound)` leaves sound."""
    return attempt(field, attempt(field, sound)[1])[0].astype(float)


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
    value, grads, _, _ = jax.lax.while_loop(lambda carry: carry[3], retry, first)
    return value, grads


@_without_failures.def_bwd
def _backward(grads: PyTree, cotangent: Array, *_: PyTree) -> PyTree:
    return jax.tree.map(lambda g: cotangent.astype(g.dtype) * g, grads)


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
