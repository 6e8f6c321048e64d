import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conserve

loss = jax.jit(conserve.square_ratio_loss)
value_and_grad = jax.jit(jax.value_and_grad(conserve.square_ratio_loss))
H = np.random.default_rng(0).normal(size=(4, 6, 2)) + np.arange(4)[:, None, None]


def pairwise(h, mask=None):
    mask = np.ones(h.shape[:2], bool) if mask is None else mask
    run, points = np.nonzero(mask)[0], np.asarray(h, float)[mask]
    squares = ((points[:, None] - points) ** 2).sum(-1)
    return np.mean((squares * (run[:, None] == run)).sum(1) / squares.sum(1))


def test_it_is_the_papers_formula(dtype):
    assert loss(H).dtype == dtype
    assert loss(H) == pytest.approx(pairwise(H), rel=20 * float(jnp.finfo(dtype).eps))


@hypothesis.given(st.integers(0, 2**31), st.floats(0, 0.8), st.integers(-30, 30))
def test_masked_samples_and_the_scale_do_not_count(seed, missing, exponent):
    mask = np.random.default_rng(seed).random((4, 6)) >= missing
    mask[0, :2] = True
    value, grad = value_and_grad(
        np.where(mask[..., None], H * 10.0**exponent, np.nan), mask
    )
    assert value == pytest.approx(pairwise(H, mask), rel=1e-5)
    assert np.isfinite(grad).all() and not np.asarray(grad)[~mask].any()


def test_a_large_offset_costs_no_accuracy_in_float32():
    h = (H + np.array([1e6, -3e5])).astype(np.float32)
    assert loss(h) == pytest.approx(pairwise(h), rel=1e-5)


def test_the_gradient_matches_finite_differences(x64):
    direction = np.random.default_rng(1).normal(size=H.shape)
    slope = (pairwise(H + 1e-6 * direction) - pairwise(H - 1e-6 * direction)) / 2e-6
    assert np.vdot(value_and_grad(H)[1], direction) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("level", [0.0, 0.1, 1e30])
def test_a_constant_scores_no_better_than_noise(level):
    value, grad = value_and_grad(np.full(H.shape, level))
    assert value == pytest.approx(1 / 4)
    assert not grad.any()


def test_a_nan_that_is_not_masked_shows():
    assert np.isnan(loss(np.where(H.max() == H, np.nan, H)))


def test_no_array_is_larger_than_the_input():
    h = jax.ShapeDtypeStruct((100, 1000, 1), jnp.float32)
    equations = jax.make_jaxpr(jax.grad(conserve.square_ratio_loss))(h).eqns
    assert max(v.aval.size for e in equations for v in e.outvars) == h.size


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match=r"h\[\.\.\., None\]"):
        conserve.square_ratio_loss(H[..., 0])
    with pytest.raises(ValueError, match="`mask` has shape"):
        conserve.square_ratio_loss(H, np.ones(6, bool))
