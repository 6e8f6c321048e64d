"""Checkpoints. docs/training.md specifies the format."""

import json
import os
import pathlib
import warnings
import zipfile
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from .._atomic import replacing
from .._devices import host_arrays, is_key, to_devices, to_host
from ._steps import update
from ._types import Optimiser

FORMAT = "conserve-checkpoint"
VERSION = 1

Mark = int | str | list | None


class Checkpoint:
    """The saved state of one training run.

    Args:
        folder: Where it is kept.
        describe: What a run of a given number of steps must match, by name. Lists of
            numbers are computed, and are compared within rounding; the rest exactly.
        steps: The steps that are planned now.
    """

    def __init__(
        self,
        folder: str | os.PathLike,
        describe: Callable[[int], dict[str, Mark]],
        steps: int,
    ) -> None:
        self.path = pathlib.Path(folder) / "checkpoint.npz"
        self.describe, self.steps = describe, int(steps)
        self.identity = {"number of steps": self.steps} | describe(self.steps)
        self.path.parent.mkdir(parents=True, exist_ok=True)

    def write(self, state: PyTree, losses: Float[np.ndarray, "done *members"]) -> None:
        """Replace the checkpoint in one move, so that a crash leaves a whole one."""
        header = {"format": FORMAT, "version": VERSION, "identity": self.identity}
        header["exact data"] = True
        arrays: PyTree = {f"state_{i}": x for i, x in enumerate(host_arrays(state))}
        with replacing(self.path, self.path.with_suffix(".partial")) as file:
            np.savez(file, header=np.array(json.dumps(header)), losses=losses, **arrays)

    def read(self, like: PyTree) -> tuple[PyTree, Float[np.ndarray, "done *members"]]:
        """The saved state and losses; `like` and no losses if nothing is saved."""
        if not self.path.exists():
            return like, np.zeros(0)
        try:
            with (
                open(self.path, "rb") as stream,
                np.lib.npyio.NpzFile(stream, allow_pickle=False) as file,
            ):
                header = json.loads(file["header"].item())
                if header["format"] != FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                saved = dict(file) if header["version"] == VERSION else {}
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise self._refusal(f"is damaged, or is no checkpoint ({error})") from None
        if header["version"] != VERSION:
            raise ValueError(
                f"{self.path} has format version {header['version']}, and this release "
                f"reads version {VERSION}. Upgrade conserve-jax."
            )
        theirs = header["identity"]
        if "exact data" not in header:
            theirs = self._with_rounded_data(theirs)
        self._compare(theirs, len(saved["losses"]))
        leaves, structure = jax.tree.flatten(like)
        for i, (leaf, blank) in enumerate(zip(leaves, host_arrays(like), strict=True)):
            x = saved.get(f"state_{i}")
            if x is None or (x.shape, x.itemsize) != (blank.shape, blank.itemsize):
                raise self._refusal("is from a run that differs in its optimiser")
            x = x.view(blank.dtype)  # NumPy stores bfloat16 as plain bytes.
            if is_key(leaf):
                x = jax.random.wrap_key_data(
                    jnp.asarray(x), impl=jax.random.key_impl(leaf)
                )
            leaves[i] = x
        return structure.unflatten(leaves), saved["losses"]

    def _with_rounded_data(self, theirs: dict[str, PyTree]) -> dict[str, PyTree]:
        """An older run's marks, with this run's data if the first losses agree.

        Releases that wrote no "exact data" ran `Trajectories.map` in float32, so the
        same program now gives data with other last digits.
        """
        ours, loss = self.identity, "loss or module"
        if ours["data"] == theirs.get("data") or not _same(
            ours[loss], theirs.get(loss), 1e-5
        ):
            return theirs
        warnings.warn(
            f"The data differ from those of {self.path}, but the first loss does not. "
            "It resumes, as `Trajectories.map` has become more precise since it was "
            "written.",
            stacklevel=2,
        )
        return theirs | {"data": ours["data"]}

    def _compare(self, theirs: dict[str, PyTree], done: int) -> None:
        """Refuse a run that this one would not have passed through."""
        if done > self.steps:
            raise self._refusal(
                "is from a run that differs in its number of steps: it has taken "
                f"{done} already"
            )
        planned = theirs["number of steps"]
        marks = self.identity if planned == self.steps else self.describe(planned)
        for name, ours in marks.items():
            if not _same(ours, theirs.get(name)):
                hint = ""
                if name == "optimiser" and planned != self.steps:
                    hint = f": to go on, keep the schedule of its {planned} steps"
                raise self._refusal(f"is from a run that differs in its {name}{hint}")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.path} {reason}. Pass another folder as `checkpoint`, or delete the "
            "file to start again."
        )


def response(
    optimiser: Optimiser, params: PyTree, steps: int
) -> Float[np.ndarray, "counts gradients"]:
    """How far an optimiser moves on set gradients, at 17 points of its schedule.

    An optimiser is a pair of closures, so its settings show only in what it does.
    """
    counts = np.arange(17) * steps // 17
    return to_host(_response(optimiser, *to_devices((params, counts), None)))


@eqx.filter_jit
def _response(
    optimiser: Optimiser, params: PyTree, counts: Array
) -> Float[Array, "counts gradients"]:
    params = jax.tree.map(jnp.ones_like, params)

    def move(state: PyTree, size: Array) -> tuple[PyTree, PyTree]:
        grads = jax.tree.map(lambda x: jnp.full_like(x, size), params)

        def bowl(moved: PyTree) -> Array:
            # For a line search: a loss with this value and gradient at `params`.
            steps = [x.real - 1 for x in jax.tree.leaves(moved)]
            return size + sum(jnp.sum(size * d + d**2, dtype=float) for d in steps)

        updates, state = update(optimiser, grads, state, params, size, bowl)
        return state, sum(
            jnp.abs(x).mean(dtype=float) for x in jax.tree.leaves(updates)
        )

    def at(count: Array) -> Array:
        is_count = lambda x: x.shape == () and jnp.issubdtype(x.dtype, jnp.integer)
        state = jax.tree.map(
            lambda x: count.astype(x.dtype) if is_count(x) else x,
            jax.tree.map(jnp.asarray, optimiser.init(params)),
        )
        # Zero shows weight decay, a tiny gradient epsilon, and a huge one clipping.
        return jax.lax.scan(move, state, jnp.array([0, 1e-7, 1e-2, 1e3, 1, 0]))[1]

    moves = jax.lax.map(at, counts)
    if isinstance(optimiser, optax.MultiSteps):
        # It may well only accumulate during so few gradients.
        return jnp.concatenate([moves, _response(optimiser.inner_opt, params, counts)])
    return moves


def _same(ours: Mark, theirs: PyTree, rtol: float = 1e-3) -> bool:
    if not isinstance(ours, list):
        return ours == theirs
    return np.shape(ours) == np.shape(theirs) and np.allclose(
        ours, theirs, rtol=rtol, atol=0, equal_nan=True
    )
