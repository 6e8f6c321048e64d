"""Steps that an `InvariantNet` has placed, where random ones are too few.

The hidden units become terms, so the law is fitted and judged as any other.
"""

import functools
import warnings
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..._data._trajectories import Trajectories
from ..._neural import train_invariant
from ..._neural._networks import InvariantNet
from ..._neural._standardised import Standardised
from ..._terms import Atoms, Terms, stack, union
from ..._terms._families import Step
from .._candidate import Candidate, fit
from .._evidence import CHANCE_MISFIT, MISFIT
from .._folds import FOLDS
from .._sample import Row, SearchData
from .._tests import RUNS_TO_REFUTE
from .._trial import noise_over_motion
from ._source import AbstractSource, Search
from ._space import Space

# In fewer columns, random steps do as well and compile nothing.
_FEWEST_COLUMNS, _MOST_COLUMNS = 5, 12
_WIDTH, _STEPS_PER_COLUMN, _RATE, _RUNS, _SAMPLES = 64, 1000, 5e-3, 32, 16
# A penalty on the weights' sizes (Tibshirani, 1996) keeps each unit to a few columns.
# Dense units learn the runs by heart.
_LASSO = 1e-3
# The misfit of the best formula, above which no network is trained.
_MAX_MISFIT = 3 * CHANCE_MISFIT


class _BesideQuadratic(eqx.Module):
    """A network, and a quadratic that spares it the units that would imitate one."""

    network: InvariantNet
    matrix: Float[Array, "state state+1"]

    def __call__(self, z: Float[Array, " state"]) -> Float[Array, " 1"]:
        return self.network(z) + z @ self.matrix @ jnp.append(z, 1)


class Network(AbstractSource):
    def kind(self, space: Space) -> str | None:
        fits = _FEWEST_COLUMNS <= space.size <= _MOST_COLUMNS and not space.reduced
        return "a neural network" if fits else None

    def needed(self, search: Search) -> bool:
        """Whether the formulas come near a law, on runs that could bear one out."""
        sample, best = search.sample, search.best
        if sample.drifting or not sample.returns or sample.n_runs < RUNS_TO_REFUTE:
            return False
        if search.settled or (best and best.pattern.white):
            return False
        return any(
            noise_over_motion(c.function, sample) * np.sqrt(c.pattern.square)
            < _MAX_MISFIT
            for c in filter(None, (best, fit(search.space.base, sample)))
        )

    def candidates(self, search: Search) -> Iterator[Candidate | None]:
        sample, space = search.whole, search.space
        unseen = sample.run % FOLDS == 0
        if (start := fit(space.polynomial(2), seen := sample.take(~unseen))) is None:
            return
        try:
            steps = _trained_steps(seen, start.function.values, search.laws, search.rng)
        except FloatingPointError:
            return
        known = [law.terms for law in search.laws if law.short]
        terms = union([steps, space.base, *known])[0]
        if (law := fit(terms, sample, short=False)) is None:
            return
        # The test's folds are not held out of the training, so these runs are.
        excess = np.mean(law.residuals.distance[unseen] ** 2) - 1
        if noise_over_motion(law.function, sample) ** 2 * excess < MISFIT**2:
            yield fit(terms, search.sample, short=False, near=law.coefficients)


def _trained_steps(
    sample: SearchData, start: Row, laws: Sequence[Candidate], rng: np.random.Generator
) -> Terms:
    """The hidden units of a network that is independent of the `laws`.

    `start` is the values of the quadratic that it starts from.
    """
    size = sample.x.shape[1]
    # Whitening lets a law depend on the small differences of columns that move alike.
    variances, axes = np.linalg.eigh(np.cov(sample.x.T))
    root = axes * np.sqrt(np.maximum(variances, np.mean(sample.noise**2))) @ axes.T
    whiten = np.linalg.inv(root)
    ts, zs = (
        np.split(x, sample.starts[1:]) for x in (sample.phase, sample.x @ whiten.T)
    )
    z = np.concatenate(zs)
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    products = (z[:, :, None] * np.c_[z, np.ones(len(z))][:, None]).reshape(len(z), -1)
    matrix = np.linalg.lstsq(products - products.mean(axis=0), start / start.std())[0]
    known = [(law.terms.after(root), law.coefficients) for law in laws]
    build, key = jax.random.split(jax.random.key(rng.integers(2**31)))
    network = InvariantNet(size, 1, width=_WIDTH, depth=1, key=build)
    with warnings.catch_warnings():
        # The test of a law says so itself.
        warnings.filterwarnings(
            "ignore", "The invariants are not independent|Training stalled"
        )
        trained, _ = train_invariant(
            _BesideQuadratic(network, jnp.asarray(matrix).reshape(size, -1)),
            Trajectories(ts, zs),
            _adam(_STEPS_PER_COLUMN * size),
            key=key,
            steps=_STEPS_PER_COLUMN * size,
            batch_size=_RUNS,
            samples_per_run=_SAMPLES,
            independent=True,
            known=stack(known, np.zeros(size), np.ones(size)) if laws else None,
            progress=False,
        )
    assert isinstance(trained, Standardised)
    assert isinstance(trained.module, _BesideQuadratic)
    layer = trained.module.network.mlp.layers[0]
    weight = np.asarray(layer.weight, float) * trained.gain
    bias = np.asarray(layer.bias, float) - weight @ trained.mean
    return Terms.powers(Atoms(Step(), weight @ whiten, bias))


@functools.cache
def _adam(steps: int) -> optax.GradientTransformation:
    pull = lambda gradient, weight: gradient + _LASSO * jnp.sign(weight)
    return optax.chain(
        optax.stateless_with_tree_map(pull),
        optax.adam(optax.cosine_decay_schedule(_RATE, steps), b2=0.99),
    )
