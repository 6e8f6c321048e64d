"""The result of `fit`."""

import textwrap
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from .._devices import on_device
from .._projection._field import ProjectedField
from .._projection._solve import solve
from ._dynamics import StandardField, Units, UserField


class Law(NamedTuple):
    """One invariant that `fit` considered, and what became of it, in words."""

    formula: str
    verdict: str
    enforced: bool
    reason: str


class Report(NamedTuple):
    """What `print(model)` shows.

    Attributes:
        error: Each column's RMS error on held-out data, if there was any.
        held_out: What that data was.
    """

    laws: tuple[Law, ...]
    error: tuple[float, ...] | None
    held_out: str
    notes: tuple[str, ...]


class Model(eqx.Module):
    """A fitted system, in the user's units. Print it to see what it keeps and why.

    It is an equinox module, and `predict` works under `jit`, `vmap` and `grad`.

    Attributes:
        invariants: A function from a state to the invariants that are enforced.
        n_invariants: How many they are.
        names: The columns' names.
    """

    invariants: Callable
    _dynamics: StandardField
    _units: Units
    _range: Any
    n_invariants: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    _damping: float = eqx.field(static=True)
    _report: Report = eqx.field(static=True)

    @property
    def field(self) -> Callable:
        """The diffrax vector field: a `ProjectedField`, if there are invariants."""
        field = UserField(self._dynamics, self._units)
        if self.n_invariants == 0:
            return field
        return ProjectedField(
            field, self.invariants, damping=self._damping, scale=self._units.scale
        )

    @property
    def held_out_error(self) -> Float[np.ndarray, " state"] | None:
        """Each column's RMS error on held-out data, noise included."""
        return None if self._report.error is None else np.array(self._report.error)

    def predict(
        self, ts: Any, y0: Any, *, throw: bool = True, **options: Any
    ) -> Float[Array, "*batch times state"]:
        """The states at the times `ts`, from `y0` at `ts[0]`.

        Every one lies on the level set of `y0`. A start far outside the data gives a
        warning.

        Args:
            ts: Increasing or decreasing times.
            y0: One state `(n,)`, or a batch `(B, n)`.
            throw: Whether a failed solve is an error. If not, states that were not
                reached are `inf`.
            **options: `solver`, `rtol`, `max_steps` or `adjoint`, as in `solve`.

        Returns:
            `(T, n)`, or `(B, T, n)`.
        """
        units = self._units
        # On the host where possible: float32 has no digits to spare for an epoch time.
        traced = any(isinstance(x, Tracer) for x in jax.tree.leaves((ts, y0, units)))
        xp = jnp if traced else np
        ts, y0 = (x if isinstance(x, Tracer) else _array(x) for x in (ts, y0))
        if y0.ndim not in (1, 2) or y0.shape[-1] != len(self.names):
            raise ValueError(
                f"`y0` has shape {y0.shape}. Pass one state of {len(self.names)} "
                "numbers, or a batch with a state in each row."
            )
        if ts.ndim != 1 or len(ts) == 0:
            raise ValueError(f"`ts` has shape {ts.shape}. Pass a vector of times.")
        if not traced:
            self._check(ts, y0)
        x0 = xp.atleast_2d((y0 - units.mean) / units.scale)
        field = projected(
            self._dynamics,
            units.standardise(self.invariants) if self.n_invariants else None,
            self._damping,
        )
        xs = rollouts(field, (ts - ts[0]) / units.time, x0, throw, options)
        ys = xs * jnp.asarray(units.scale, xs.dtype) + jnp.asarray(units.mean, xs.dtype)
        return ys if y0.ndim == 2 else ys[0]

    def _check(self, ts: np.ndarray, y0: np.ndarray) -> None:
        if not np.isfinite(y0).all():
            raise ValueError("`y0` is not finite. A prediction needs a whole state.")
        steps = np.diff(ts)
        if not np.isfinite(ts).all() or (np.any(steps > 0) and np.any(steps < 0)):
            raise ValueError("`ts` must be finite, and increasing or decreasing.")
        low, high = np.asarray(self._range)
        margin = np.where(high > low, high - low, self._units.scale) / 2
        outside = np.atleast_2d((y0 < low - margin) | (y0 > high + margin))
        if outside.any():
            i, j = np.argwhere(outside)[0]
            warnings.warn(
                f"{self.names[j]} = {np.atleast_2d(y0)[i, j]:.4g} is far outside the "
                f"data ({low[j]:.4g} to {high[j]:.4g}), so the prediction is an "
                "extrapolation.",
                stacklevel=5,  # Equinox adds a frame to each method.
            )

    def __repr__(self) -> str:
        report, field = self._report, self._dynamics.field
        latent, count = field.path.coefficients.shape[0], self.n_invariants
        lines = [
            f"A model of {len(self.names)} states that keeps {count} "
            f"invariant{'s' * (count != 1)}.",
            f"Field: {np.count_nonzero(field.path.coefficients)} fitted terms"
            + " and a network" * (field.network is not None)
            + f", in {latent} coordinates" * (latent < len(self.names))
            + ".",
        ]
        for law in report.laws:
            action = "Enforced" if law.enforced else "Not enforced"
            lines += [f"{action}: {law.formula}", f"  {law.verdict}; {law.reason}"]
        if report.error is None:
            lines.append("The data were too few to hold any out.")
        else:
            errors = [
                f"{n} {e:.3g}" for n, e in zip(self.names, report.error, strict=True)
            ]
            if len(errors) > 8:
                errors = [f"{min(report.error):.3g} to {max(report.error):.3g}"]
            text = (
                f"RMS error on {report.held_out}, noise included: {', '.join(errors)}."
            )
            lines.append(textwrap.fill(text, 88))
        return "\n".join(lines + [textwrap.fill(note, 88) for note in report.notes])


def _array(x: Any) -> Any:
    leaves = jax.tree.leaves(x) if isinstance(x, list | tuple) else []
    traced = any(isinstance(leaf, Tracer) for leaf in leaves)
    return jnp.asarray(x) if traced else np.asarray(x, float)


def projected(
    field: StandardField, invariants: Callable | None, damping: float
) -> Callable:
    if invariants is None:
        return field
    return ProjectedField(field, invariants, damping=damping)


def rollouts(
    field: Callable, ts: Any, x0: Any, throw: bool, options: dict[str, Any]
) -> Float[Array, "batch times state"]:
    """Solve from each start, at times that are shared or each start's own."""
    return _rollouts(*on_device((field, ts, x0, throw, options)))


@eqx.filter_jit
def _rollouts(
    field: Callable, ts: Array, x0: Array, throw: bool, options: dict[str, Any]
) -> Float[Array, "batch times state"]:
    one = lambda ts, x: solve(field, ts, x, throw=throw, **options)
    return jax.vmap(one, (0 if ts.ndim == 2 else None, 0))(ts, x0)
