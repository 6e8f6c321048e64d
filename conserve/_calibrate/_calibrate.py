"""Maximum likelihood for a user's own state-space model."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._data._samples import Samples
from .._data._trajectories import Trajectories, flatten, state_like
from .._devices import flat_mesh, leads, no_ambient_mesh, require_agreement
from .._estimate._continuation import Search
from .._estimate._modules import ModuleModel
from .._neural._stages import projected_invariants
from .._projection._field import check_field
from .._sizes import at_least
from . import _checks
from ._calibration import Calibration
from ._options import Pair, Size, read_errors, read_guesses, read_prior
from ._parameters import Layout, Mask, state_names
from ._record import record
from ._starts import Starts, first_guess, read_starts, with_origin


def calibrate(
    field: Callable,
    data: Trajectories,
    *,
    key: PRNGKeyArray,
    observe: Callable | None = None,
    y0: PyTree = None,
    t0: ArrayLike | Sequence[float] | None = None,
    free_y0: PyTree = True,
    frozen: Callable | None = projected_invariants,
    per_run: Iterable[str] = (),
    bounds: Pair | Mapping[str, Pair] | None = None,
    priors: Mapping[str, Pair] | None = None,
    starts: int | Sequence[PyTree] = 1,
    noise: Size | None = None,
    relative_noise: Size = 0.0,
    resolution: Size = 0.0,
    autocorrelation: Size = 0.0,
    process_noise: Size = 0.0,
    outliers: bool = False,
    max_steps: int = 500,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Calibration:
    """Estimate the parameters of a vector field from trajectories.

    It is maximum likelihood, by Gauss–Newton on multiple shooting, in float64 whatever
    the program's precision. Every floating-point array in `field` and `observe` is a
    parameter. A network's weights get a Gaussian prior, whose size follows the
    evidence.

    Parameters are named as they are printed. `"k"` means every cell of `field.k`, and
    `"k[0]"` one. Each size of an error is one number, one for each column, or `"auto"`.

    Example:
        ```python
        fitted = conserve.calibrate(field, data, key=key, bounds=(0, None))
        print(fitted)
        ys = fitted.predict(ts, y0)
        ```

    Args:
        field: An equinox module `f(t, y, args)`. `args` is the vector of the data's
            inputs at `t`, or `None`. It may be stiff.
        data: The observations. They may have gaps and replicates. Derivatives in them
            are not used.
        key: Draws the further `starts`.
        observe: `g(t, y, args)` gives the columns. By default they are the state. If it
            is a method of `field`, the two share their parameters.
        y0: One state, any PyTree, that every run starts from; or a list, with a state
            for each run. By default each run has its own, guessed from its samples.
        t0: The time of `y0`, or one for each run. By default each run's first.
        free_y0: True if `y0` is a guess, False if it is known, or a mask of its shape.
        frozen: Picks the parts of `field` that stay as they are, as `eqx.tree_at` does.
            By default, the invariants of any `ProjectedField`.
        per_run: The names of the arrays of which each run has its own.
        bounds: `(lower, upper)` for all but a network's weights, or a dictionary of
            such pairs by name. `None` is no bound, and equal bounds hold a parameter
            fixed.
        priors: `(mean, standard deviation)` of a Gaussian, by name.
        starts: How many points to start from, or a list of further fields. They are
            drawn within finite bounds, or from the priors, or within a factor of ten.
        noise: The standard deviation of the errors. By default the data's `errors`, or
            else it is estimated for each column.
        relative_noise: That of a further error, as a share of the column's value.
        resolution: The step to which the columns were rounded.
        autocorrelation: Of successive errors, which are then autoregressive.
        process_noise: For each state, the standard deviation by which it strays from
            the field in unit time.
        outliers: Whether to leave out cells that are off by four standard deviations.
        max_steps: For each stage of the iteration.
        mesh: Devices among which to split the samples.
        progress: Whether a long fit shows its steps on a terminal.

    Returns:
        The best point that was reached. If that is no minimum, a warning says so.
    """
    check_field(field)
    at_least(1, max_steps=max_steps)
    samples, measured = with_origin(flatten(data, replicates=True), t0)
    first = read_starts(y0, free_y0, samples, state_like(data), observe is not None)
    layout = Layout.of(field, observe, frozen, per_run, data.labels)
    model, names, weights = _model(
        layout, first, samples, y0 is not None, flat_mesh(mesh)
    )
    parameters, mesh = model.parameters, model.mesh
    prior = read_prior(parameters, names, weights, bounds, priors)
    guesses = read_guesses(starts, parameters, layout, prior, key)
    _checks.check_estimable(model, field, frozen is not projected_invariants)
    _checks.check_size(model, samples, prior)
    hidden = None if progress and leads(mesh) else True
    bar = tqdm(desc="calibrate", unit=" steps", delay=2, leave=False, disable=hidden)
    with jax.enable_x64(True), no_ambient_mesh(), bar:
        require_agreement(mesh, samples, guesses)
        precision = _checks.traced_precision(model.modules, samples)
        sizes = noise, relative_noise, resolution, autocorrelation, process_noise
        errors = read_errors(samples, first.form.size, precision, outliers, sizes)
        model = dataclasses.replace(model, precision=precision)
        guess = first_guess(first, samples, observe is not None)
        outcome, reached = Search(max_steps, bar.update).maximise(
            model, samples, guess, errors, prior, guesses
        )
        if not np.isfinite(outcome.point.cost) or outcome.point.is_mostly_failed:
            raise ValueError(_checks.why_not_finite(model, samples))
        found = record(outcome, reached, names, first, measured, data)
    for note in found.warnings:
        warnings.warn(note, stacklevel=2)
    return Calibration(layout, first.form, found, (outcome.point.bare(), max_steps))


def _model(
    layout: Layout, starts: Starts, samples: Samples, given: bool, mesh: Mesh | None
) -> tuple[ModuleModel, list[str], Mask]:
    """The estimator's model, its parameters' names, and which are weights."""
    common, form = starts.common, starts.form
    parameters = np.append(layout.vector(layout.pair), starts.values[0, common])
    names = layout.names() + [state_names(form)[j] for j in np.flatnonzero(common)]
    width = max(form.size + samples.us.shape[1], samples.ys.shape[1])
    weights = np.append(layout.weights(width), np.zeros(common.sum(), bool))
    model = ModuleModel(
        layout.modules(form),
        parameters,
        starts.values,
        starts.free & ~common,
        common,
        given_starts=given,
        mesh=mesh,
    )
    return model, names, weights
