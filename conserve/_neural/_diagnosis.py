"""What a loss on windows does not show: failed windows, and the solver's own error."""

import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._data._trajectories import flatten
from .._devices import no_ambient_mesh, to_devices, to_host
from ._ensemble import members
from ._feed import Feed
from ._types import Settings
from ._windows import Spans, Windows


@no_ambient_mesh()
def diagnose(
    module: PyTree,
    feed: Feed,
    settings: Settings,
    *,
    halve: bool,
    most_windows: int = 1024,
) -> None:
    """Solve windows from all over the data with the trained module, and warn."""
    task, data = feed.first, feed.first_piece
    windows = task.loss
    assert isinstance(windows, Windows)
    count = min(task.size, most_windows)
    rows = np.linspace(0, task.size - 1, count).round().astype(int)
    size = min(settings.batch_size, count)
    batches = np.resize(rows, (-(-count // size), size))
    runs = flatten(data).run[task.items[0][rows]]
    windows, extent = to_devices((windows, windows.extent()), None)
    trained = members(module, settings.key)
    key = jax.random.wrap_key_data(
        to_devices(np.zeros(2, np.uint32), None), impl="threefry2x32"
    )
    for i, member in enumerate(trained):
        name = "The trained module" if len(trained) == 1 else f"Trained module {i}"
        member, parts = to_devices(member, None), []
        for batch in batches:
            spans = to_devices(tuple(x[batch] for x in task.items), None)
            parts.append(to_host(_measure(windows, extent, member, spans, key, halve)))
        sound, sums = (np.concatenate(x)[:count] for x in zip(*parts, strict=True))
        messages = (
            _left_out(name, sound, runs, data.labels),
            _step_error(name, *sums[sound].sum(axis=0)),
        )
        for message in filter(None, messages):
            warnings.warn(message, stacklevel=4)


@eqx.filter_jit
def _measure(
    windows: Windows,
    extent: Float[Array, " state"],
    module: PyTree,
    batch: Spans,
    key: PRNGKeyArray,
    halve: bool,
) -> tuple[Bool[Array, " batch"], Float[Array, "batch 3"]]:
    """Which windows are sound; and their summed misfit, step error and motion."""
    module = windows.rollout.call.for_inference(module)

    def one(span: Spans) -> tuple[Array, Array]:
        y0 = jnp.asarray(windows.ys[span[0]])
        solve = lambda split: windows.residuals(module, span, y0, key, split=split)
        if halve:
            # Splitting each interval at its end changes nothing, so both share a trace.
            (whole, halved), (seen, _) = jax.lax.map(solve, jnp.array([1, 0.5]))
        else:
            whole, seen = solve(None)
            halved = whole
        ys = windows.ys[windows.rows(span)]
        error = jnp.fmin(jnp.abs(whole - halved), extent)
        sums = [jnp.sum(jnp.abs(x), where=seen) for x in (whole, error, ys - y0)]
        return windows.within_reach(whole), jnp.stack(sums)

    return jax.vmap(one)(batch)


def _left_out(
    name: str,
    sound: Bool[np.ndarray, " windows"],
    runs: Int[np.ndarray, " windows"],
    labels: Sequence[str],
) -> str | None:
    if sound.all():
        return None
    failing = np.unique(runs[~sound])
    partly = np.isin(failing, runs[sound])
    places = [
        f"{share} of those in {'runs' if len(x) > 1 else 'run'} "
        + ", ".join(labels[i] for i in map(int, x[:10]))
        + f" and {len(x) - 10} more" * (len(x) > 10)
        for share, x in (("all", failing[~partly]), ("some", failing[partly]))
        if len(x)
    ]
    return (
        f"{name} fails or blows up on {np.sum(~sound)} of the {len(sound)} windows "
        f"checked: {', and '.join(places)}. Such windows are left out of the loss, so "
        "nothing is learned from them. Shorten `window`, start from a better module, "
        "or give a solver more `substeps` or `max_steps`."
    )


def _step_error(
    name: str,
    misfit: np.floating,
    error: np.floating,
    motion: np.floating,
    *,
    share: float = 1 / 3,
    rtol: float = 1e-3,
) -> str | None:
    """Step doubling (Hairer, Nørsett and Wanner, 1993, section II.4).

    The error matters if it is a `share` of the misfit, and so a tenth of its square,
    unless it is within `rtol` of the motion.
    """
    if error <= max(share * misfit, rtol * motion):
        return None
    return (
        f"{name} is fitted to the error of the solver's step: halving the step moves "
        f"its solutions by {error / motion:.1e} of their motion, while they miss the "
        f"data by {misfit / motion:.1e}. It will be wrong under any other step. Raise "
        "`substeps`, or pass a `stepsize_controller` with tight tolerances."
    )
