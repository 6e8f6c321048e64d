"""Refusing a model that cannot be calibrated, and saying why."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._data._samples import Samples
from .._devices import on_device
from .._estimate._modules import ModuleModel, Modules
from .._estimate._prior import Prior

# The direct solve serves so many parameters, and Jacobians of so many numbers.
MOST_PARAMETERS, MOST_ENTRIES = 3000, 300_000_000


def check_estimable(model: ModuleModel, field: PyTree, frozen: bool) -> None:
    """Refuse a field whose numbers would all be passed over in silence."""
    numbers = any(
        type(x) in (int, float) or _is_integers(x) for x in jax.tree.leaves(field)
    )
    if not len(model.parameters) and (not model.free.any() or (numbers and not frozen)):
        raise ValueError(
            f"There is nothing to estimate: this {type(field).__name__} holds no "
            "floating-point array that is not frozen. Keep the parameters as fields of "
            "an `equinox.Module`, such as `jnp.array(1.0)`, not as Python numbers."
        )


def check_size(model: ModuleModel, samples: Samples, prior: Prior) -> None:
    """Refuse more unknowns than the data determine, or than the direct solve serves."""
    size, n = len(model.parameters), model.modules.state.size
    entries = len(samples.ts) * n * (size + 12 * n)
    if size > MOST_PARAMETERS or entries > MOST_ENTRIES:
        raise ValueError(
            f"{size:,} parameters and {n:,} states at {len(samples.ts):,} samples are "
            f"too many for Gauss–Newton, which serves {MOST_PARAMETERS:,} parameters "
            f"and Jacobians of {MOST_ENTRIES:.0e} numbers (these have {entries:.0e}). "
            "Train with Adam, by `train_field` and `train_through_solver`, or freeze a "
            "part."
        )
    open_ = ~prior.weights & (prior.precision == 0) & (prior.lower < prior.upper)
    unknowns, cells = open_.sum() + model.free.sum(), np.sum(~np.isnan(samples.ys))
    if unknowns > cells:
        raise ValueError(
            f"There are more unknowns than data: {open_.sum()} parameters and "
            f"{model.free.sum()} cells of the starts, for {cells} measured values. Fix "
            "some with `frozen` or `free_y0`, give `priors`, or measure more."
        )


def traced_precision(modules: Modules, samples: Samples) -> float:
    """The tightest tolerance that the modules' dtype allows, if their shapes fit."""
    sizes = (
        modules.shared.size + modules.own.size,
        modules.state.size,
        samples.us.shape[1],
    )
    parameters, y, u = (jax.ShapeDtypeStruct((size,), jnp.float64) for size in sizes)

    def outputs(
        modules: Modules, parameters: jax.Array, y: jax.Array, u: jax.Array
    ) -> PyTree:
        (field, observe), t = modules.at(parameters), jnp.zeros(())
        state, args = modules.state.unravel(y), u if u.size else None
        rate = modules.state.ravel(field(t, state, args), "field")
        return rate, y if observe is None else observe(t, state, args)

    rate, columns = eqx.filter_eval_shape(outputs, modules, parameters, y, u)
    shapes = [np.shape(x) for x in jax.tree.leaves(columns)]
    if sum(int(np.prod(shape)) for shape in shapes) != samples.ys.shape[1]:
        raise ValueError(
            f"`observe` returned shape {shapes[0] if len(shapes) == 1 else shapes}, "
            f"but the data have {samples.ys.shape[1]} columns. It must return a number "
            "for each."
        )
    return 1e-12 if rate.dtype.itemsize == 8 else 1e-6


def why_not_finite(model: ModuleModel, samples: Samples) -> str:
    """Why a model could not be solved from its starts."""
    modules = on_device(model.modules)
    for run, row in enumerate(samples.starts[:-1][:20]):
        own = model.parameters[model.columns_of(np.array([run]))[0]]
        parameters = np.append(model.parameters[: modules.shared.size], own)
        field, observe = modules.at(jnp.asarray(parameters))
        arguments = [
            jnp.asarray(x)
            for x in (samples.ts[row], model.starts[run], samples.us[row])
        ]
        for name, value in (
            ("field", modules.rate(field, *arguments)),
            ("observe", modules.columns(observe, *arguments)),
        ):
            if not np.isfinite(value).all():
                return (
                    f"`{name}` is not finite at the start: it gives "
                    f"{np.asarray(value)} at t = {samples.ts[row]:g} and y = "
                    f"{model.starts[run]}. Start from other parameters or another `y0`."
                )
    return (
        "The model could not be solved from its first parameters: the solution blows "
        "up or is not finite between the samples. Start from others, or pass "
        "`starts=20`."
    )


def _is_integers(x: object) -> bool:
    return eqx.is_array(x) and not eqx.is_inexact_array(x)
