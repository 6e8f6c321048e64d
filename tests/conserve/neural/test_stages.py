import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import conserve

KEY = jax.random.key(0)
ADAM = optax.adam(optax.cosine_decay_schedule(0.05, 1000))
ROTATION = np.array([[0, 1], [-1, 0]])
TS = np.linspace(0, 6, 61)
ZERO = np.zeros((2, 2))


class Quadratic(eqx.Module):
    weights: jax.Array

    def __call__(self, y):
        return self.weights @ jnp.array([y[0] ** 2, y[1] ** 2, y[0] * y[1]])


def train_field(field, data, **options):
    return conserve.train_field(field, data, ADAM, key=KEY, steps=1000, **options)[0]


def test_an_invariant_is_learned_from_ragged_runs_with_gaps(rotation, dtype):
    whole = rotation(TS, missing=0.2, origin=1.7e9)
    cut = lambda runs: [
        x[:n] for x, n in zip(runs, [1, 7, 7, 20, 61, 61], strict=False)
    ]
    data = conserve.Trajectories(cut(whole.ts), cut(whole.ys))
    start = Quadratic(jnp.array([1, 0.2, 0.5]))
    h, history = conserve.train_invariant(
        start, data, ADAM, key=KEY, steps=1000, samples_per_run=10
    )
    np.testing.assert_allclose(h.weights / h.weights[0], [1, 1, 0], atol=1e-4)
    assert history[-1] < 1e-8


def test_the_invariants_loss_is_that_of_the_observed_samples(rotation):
    data, h = rotation(TS, missing=0.2), Quadratic(jnp.array([1, 0.2, 0.5]))
    ys = np.stack(data.ys)
    expected = jax.jit(conserve.square_ratio_loss)(
        ys**2 @ [[1], [0.2]] + ys.prod(-1, keepdims=True) / 2, ~np.isnan(ys).any(-1)
    )
    _, history = conserve.train_invariant(h, data, ADAM, key=KEY, steps=1)
    assert history[0] == pytest.approx(float(expected), rel=1e-5)


def test_a_field_is_learned_from_derivatives_with_gaps(rotation, linear, dtype):
    data = rotation(TS, missing=0.3, derivatives=True, origin=1.7e9)
    field = train_field(linear(ZERO), data)
    np.testing.assert_allclose(field.matrix, ROTATION, atol=1e-4)


def test_differences_give_the_midpoint_rules_frequency(rotation, linear):
    field = train_field(linear(ZERO), rotation(4 * TS, origin=1.7e9))
    np.testing.assert_allclose(field.matrix, ROTATION * np.tan(0.2) / 0.2, atol=1e-4)


def test_differences_survive_close_times_and_long_gaps(rotation, linear):
    steps = np.random.default_rng(0).choice([1e-4, 0.1, 0.1, 0.1, 3], (200, 7))
    data = rotation(steps.cumsum(1), 200, noise=0.003, missing=0.3)
    field = train_field(linear(ZERO), data)
    np.testing.assert_allclose(field.matrix, ROTATION, atol=0.05)


def test_a_robust_loss_resists_outliers(rotation, linear):
    clean = rotation(TS, derivatives=True)
    dys = np.stack(clean.dys)
    dys[:, ::20] *= -100
    data = conserve.Trajectories(TS, clean.ys, dys)
    field = train_field(linear(ZERO), data, loss=lambda r: jnp.sqrt(r**2 + 1e-4))
    np.testing.assert_allclose(field.matrix, ROTATION, atol=0.01)


def test_projections_are_frozen_at_any_depth_unless_asked(rotation, linear):
    h = Quadratic(jnp.array([1, 0.5, 0.2]))
    inner = conserve.ProjectedField(linear(ROTATION / 2), h, scale=jnp.ones(2))
    data = rotation(TS, derivatives=True)
    adamw = optax.adamw(0.05)
    wrapped, _ = conserve.train_field(eqx.Partial(inner), data, adamw, key=KEY, steps=9)
    assert (
        eqx.tree_equal(wrapped.func.invariants, h) and (wrapped.func.scale == 1).all()
    )
    assert not eqx.tree_equal(wrapped.func.field, inner.field)
    weights = train_field(inner, data, frozen=None).invariants.weights
    np.testing.assert_allclose(weights / weights[0], [1, 1, 0], atol=0.01)


class BuiltInCall(eqx.Module):
    field: eqx.Module
    invariants: Quadratic

    def __call__(self, t, y, args):
        return conserve.ProjectedField(self.field, self.invariants)(t, y, args)


def test_a_projection_built_in_a_call_is_frozen_only_by_hand(rotation, linear):
    module = BuiltInCall(linear(ROTATION / 2), Quadratic(jnp.array([1, 0.5, 0.2])))
    data = rotation(TS, derivatives=True)
    assert not eqx.tree_equal(train_field(module, data).invariants, module.invariants)
    trained = train_field(module, data, frozen=lambda m: m.invariants)
    assert eqx.tree_equal(trained.invariants, module.invariants)


def test_a_field_is_learned_in_an_autoencoders_latent_space(rotation, linear):
    plane, basis = rotation(TS, derivatives=True), np.array([[1, 0, 1], [0, 1, -1]])
    ys = np.stack(plane.ys) @ basis
    ys[0, 0, 0] = np.nan
    data = conserve.Trajectories(TS, ys, np.stack(plane.dys) @ basis)
    autoencoder, _ = conserve.train_autoencoder(
        conserve.Autoencoder(3, 2, widths=(), key=KEY), data, ADAM, key=KEY, steps=1000
    )
    np.testing.assert_allclose(
        autoencoder.decode(autoencoder.encode(ys[1, 0])), ys[1, 0], atol=1e-3
    )
    latent = data.map(lambda y: autoencoder.encode(y) - autoencoder.encode(0 * y))
    eigenvalues = np.linalg.eigvals(train_field(linear(ZERO), latent).matrix)
    np.testing.assert_allclose(np.sort_complex(eigenvalues), [-1j, 1j], atol=1e-2)


def test_a_second_call_on_data_of_the_same_shape_compiles_nothing(
    rotation, linear, compilations
):
    def stages(noise, key):
        data = rotation(TS, noise=noise)
        options = {"key": key, "steps": 2 + int(10 * noise)}
        conserve.train_invariant(h, data, ADAM, **options)
        conserve.train_field(field, data, ADAM, **options)
        conserve.train_through_solver(field, data, ADAM, **options)
        conserve.train_autoencoder(autoencoder, data, ADAM, **options)

    h, field, other = Quadratic(jnp.ones(3)), linear(ZERO), jax.random.key(1)
    autoencoder = conserve.Autoencoder(2, 2, widths=(), key=KEY)
    stages(0.0, KEY)
    assert "jit(advance)" in compilations
    compilations.clear()
    stages(0.1, other)
    assert compilations == []


def test_data_that_cannot_serve_is_refused(rotation, linear):
    with pytest.raises(ValueError, match="at least two"):
        conserve.train_invariant(Quadratic(jnp.ones(3)), rotation(TS, 1), ADAM, key=KEY)
    with pytest.raises(TypeError, match="Trajectories"):
        train_field(linear(ZERO), np.ones((3, 4, 2)))
    with pytest.raises(ValueError, match=r"returned shape \(1,\)"):
        train_field(linear(np.ones((1, 2))), rotation(TS))
    ys = np.array([[[1, np.nan], [np.nan, 1], [1, np.nan]]])
    with pytest.raises(ValueError, match="Every sample has a gap"):
        train_field(linear(ZERO), conserve.Trajectories(TS[:3], ys))
    ys[0, 0] = 1
    with pytest.raises(ValueError, match="train_through_solver"):
        train_field(linear(ZERO), conserve.Trajectories(TS[:3], ys))
