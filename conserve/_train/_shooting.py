"""Training a field through the solver, on short windows of states."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._data import flatten
from .._sizes import at_least
from ._loop import Folder, History, Module, train
from ._rollout import Rollout
from ._stages import complete_rows, label, projected_invariants


def train_through_solver(
    module: Module,
    data: Any,
    optimiser: Any,
    *,
    key: PRNGKeyArray,
    steps: int = 2000,
    batch_size: int = 32,
    window: int = 10,
    free_starts: bool = False,
    solver: diffrax.AbstractSolver = diffrax.Tsit5(),
    substeps: int = 1,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    max_steps: int = 64,
    adjoint: diffrax.AbstractAdjoint | None = None,
    loss: Callable[[Array], Array] = jnp.square,
    frozen: Callable[[Module], Any] | None = projected_invariants,
    checkpoint: Folder | None = None,
    mesh: Any = None,
    progress: bool | str = True,
) -> tuple[Module, History]:
    """Train a vector field so that its solutions pass through the observed states.

    A window starts at every sample that has no gap, and is compared with each cell
    observed in it. A window whose solve fails or blows up is left out of its batch.

    Args:
        module: A vector field, called as `module(t, y, None)`.
        data: `Trajectories`. Derivatives are not used.
        optimiser: An optax optimiser.
        key: Draws the batches.
        steps: The number of updates.
        batch_size: The windows in a batch.
        window: The samples in a window, its start included; fewer where a run ends.
        free_starts: Whether to fit each window's initial state to all of its samples
            (multiple shooting). Otherwise the first sample's noise is taken for the
            truth, which biases the field towards damping. It costs about one more
            forward solve for each column of the state.
        solver: A diffrax solver.
        substeps: The equal steps from one sample to the next.
        stepsize_controller: Chooses the steps instead, after the first of each interval.
        max_steps: The most steps that the controller may try in one interval.
        adjoint: A diffrax adjoint that supports reverse mode. The default
            backpropagates through the solver's steps.
        loss: Applied to the residuals elementwise, and then averaged.
        frozen: Picks the parts of `module` that stay as they are. The default is the
            invariants of every `ProjectedField` in it; `None` trains them too.
        checkpoint: A folder to save in, and to resume from.
        mesh: A `jax.sharding.Mesh`, among whose devices each batch is split.
        progress: Whether to show a bar when stderr is a terminal, or the bar's label.

    Returns:
        The trained module, and each step's loss.
    """
    at_least(2, window=window)
    at_least(1, substeps=substeps, max_steps=max_steps)
    if isinstance(adjoint, diffrax.ForwardMode):
        raise ValueError(
            "Training needs reverse mode, which `diffrax.ForwardMode` lacks. Leave "
            "`adjoint` out, or pass `diffrax.RecursiveCheckpointAdjoint()`."
        )
    samples = flatten(data)
    window = int(min(window, np.diff(samples.starts).max()))
    firsts = complete_rows(samples)
    lasts = np.minimum(firsts + window, samples.starts[samples.run[firsts] + 1]) - 1
    cells = np.cumsum(np.sum(~np.isnan(samples.ys), axis=1))
    useful = cells[lasts] > cells[firsts]
    if not useful.any():
        raise ValueError(
            f"No whole state is followed by an observation within {window} samples. "
            "Lengthen `window`, or leave out the empty samples."
        )
    windows = _Windows(
        ts=samples.ts,
        dts=np.diff(samples.ts, append=samples.ts[-1]),
        ys=samples.ys,
        reach=np.asarray(1e3 * np.nanmax(np.abs(samples.ys))),
        size=window,
        free_starts=free_starts,
        rollout=Rollout(solver, adjoint, stepsize_controller, substeps, max_steps),
        loss=loss,
    )
    return train(
        module,
        windows,
        (firsts[useful], lasts[useful]),
        optimiser,
        key=key,
        steps=steps,
        batch_size=batch_size,
        frozen=frozen,
        checkpoint=checkpoint,
        mesh=mesh,
        progress=label(progress, "through the solver"),
    )


class _Windows(eqx.Module):
    """The loss on a batch of windows, each given by its first and last sample.

    A solution further than `reach` from the data has blown up, even if it is finite.
    """

    ts: Any
    dts: Any
    ys: Any
    reach: Any
    size: int
    free_starts: bool
    rollout: Rollout
    loss: Callable

    def __call__(self, field: Any, batch: Any, key: PRNGKeyArray) -> Float[Array, ""]:
        # Masking a failed window's loss is not enough, as its gradient is 0 × inf. So
        # the windows are tried first, and a sound one stands in for each that failed.
        arrays, static = eqx.partition(field, eqx.is_array)
        fixed = eqx.combine(jax.lax.stop_gradient(arrays), static)
        y0, sound = jax.vmap(lambda span: self._start(fixed, span))(batch)
        stand_in = lambda x: jnp.where(sound, x.T, x[jnp.argmax(sound), ..., None]).T
        batch, y0 = jax.tree.map(stand_in, (batch, y0))
        residuals, seen = jax.vmap(lambda *a: self._residuals(field, *a))(batch, y0)
        seen = seen & sound[:, None, None]
        if not self.free_starts:
            seen = seen.at[:, 0].set(False)
        return jnp.mean(self.loss(residuals), where=seen)

    def _residuals(
        self, field: Any, span: Any, y0: Array, forward: bool = False
    ) -> tuple[Float[Array, "window state"], Bool[Array, "window state"]]:
        first, last = span
        rows = first + jnp.arange(self.size)
        inside, rows = rows <= last, jnp.minimum(rows, last)
        dts = jnp.where(inside[1:], self.dts[rows[:-1]], 0)
        ys = self.rollout(field, self.ts[rows[:-1]], dts, y0, forward=forward)
        seen = inside[:, None] & ~jnp.isnan(self.ys[rows])
        # A failure must show even where nothing was observed.
        return jnp.where(seen, ys - self.ys[rows], 0 * ys), seen

    def _start(
        self, field: Any, span: Any
    ) -> tuple[Float[Array, " state"], Bool[Array, ""]]:
        """A window's initial state, and whether the solve from it succeeds."""
        y0 = self.ys[span[0]]
        residuals = lambda y0: self._residuals(field, span, y0, forward=True)[0]
        sound = lambda r: jnp.all(jnp.abs(r) <= self.reach)
        if not self.free_starts:
            return y0, sound(residuals(y0))

        # Variable projection: the best start for the present field is solved for at
        # each visit, so none lags behind the field. At that optimum the loss is flat in
        # the start, and the field's gradient needs no term for it. One Gauss-Newton
        # step from the observation leaves an error of the order of the noise squared.
        jacobian, r = jax.jacfwd(lambda y0: (residuals(y0),) * 2, has_aux=True)(y0)
        total = lambda r: jnp.sum(self.loss(r))
        # A robust loss is least squares with weights loss'(r)/r. The first residual is
        # zero by construction, and is weighed like the best of the others: otherwise an
        # outlier there would pin the start to itself.
        weights = jnp.where(r == 0, 0, jax.grad(total)(r) / r)
        weights = weights.at[0].set(jnp.max(weights))
        weighted = weights[..., None] * jacobian
        normal = jnp.einsum("tia,tib->ab", weighted, jacobian, precision="highest")
        slope = jnp.einsum("tia,ti->a", weighted, r, precision="highest")
        moved = y0 - jnp.linalg.solve(normal, slope)
        after = residuals(moved)
        better = total(after) < total(r)
        return jnp.where(better, moved, y0), sound(jnp.where(better, after, r))
