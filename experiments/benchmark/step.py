"""One training step of the paper's field, against its matrix products alone."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import conserve
import systems

from ..paper.recipe import ADAM, POINTS_PER_BATCH, Field
from .report import Spread, Table, ratio
from .timing import SHORT, in_turns

Shape = tuple[int, int, int]


def products(batch: int, state: int, width: int, projected: bool) -> list[Shape]:
    """`(m, k, n)` for each product of an m × k and a k × n matrix that a step needs."""
    layers = [(state, width), (width, width), (width, state)]
    shapes = [(batch, m, n) for m, n in layers]
    shapes += [(n, batch, m) for m, n in layers]
    shapes += [(batch, n, m) for m, n in layers[1:]]
    if projected:
        # The gradient of the frozen invariant, whose value is not needed.
        shapes += [(batch, m, n) for m, n in layers[:2]]
        shapes += [(batch, n, m) for m, n in layers[:2]]
    return shapes


def flops(shapes: list[Shape]) -> int:
    return sum(2 * m * k * n for m, k, n in shapes)


def operands(shapes: list[Shape]) -> tuple[list[Array], list[Array]]:
    draw = lambda *shape: jnp.asarray(np.random.default_rng(0).uniform(-1, 1, shape))
    return [draw(m, k) for m, k, _ in shapes], [draw(k, n) for _, k, n in shapes]


@jax.jit
def multiply(lefts: list[Array], rights: list[Array], steps: Any) -> list[Array]:
    """Repeat the products. One entry of each feeds the next, so none is hoisted."""

    def step(_: Array, carry: Any) -> Any:
        lefts = [a.at[0, 0].set(c[0, 0]) for a, c in zip(*carry, strict=True)]
        return lefts, [a @ b for a, b in zip(lefts, rights, strict=True)]

    outs = [jnp.zeros((len(a), b.shape[1])) for a, b in zip(lefts, rights, strict=True)]
    return jax.lax.fori_loop(0, steps, step, (lefts, outs))[1]


def gradient(field: Any, invariant: Any, ys: Array, dys: Array) -> Any:
    """Of the mean squared error, with respect to `field`."""

    def loss(field: Any) -> Array:
        f = field if invariant is None else conserve.ProjectedField(field, invariant)
        return jnp.mean((jax.vmap(lambda y: f(0.0, y, None))(ys) - dys) ** 2)

    return eqx.filter_grad(loss)(field)


@eqx.filter_jit
def _descend(field: Any, invariant: Any, batches: Any, steps: Array, adam: bool) -> Any:
    """Gradients on batches that are ready, and with `adam` their updates."""
    params, static = eqx.partition(field, eqx.is_array)

    def at(i: Array, params: Any) -> Any:
        ys, dys = (x[i % len(x)] for x in batches)
        return gradient(eqx.combine(params, static), invariant, ys, dys)

    def update(i: Array, carry: Any) -> Any:
        updates, moments = ADAM.update(at(i, carry[0]), carry[1])
        return eqx.apply_updates(carry[0], updates), moments

    if adam:
        return jax.lax.fori_loop(0, steps, update, (params, ADAM.init(params)))
    return jax.lax.fori_loop(0, steps, lambda i, _: at(i, params), params)


def measure(repeats: int, quick: bool) -> list[Table]:
    steps, key = 250 if quick else 2500, jax.random.key(0)
    data = systems.SYSTEMS["kepler"].observe(0)
    order = np.random.default_rng(0).permutation(sum(map(len, data.ts)))
    order = order.reshape(-1, POINTS_PER_BATCH)
    batches = [
        jnp.asarray(np.reshape(np.array(x), (-1, 4))[order])
        for x in (data.ys, data.dys)
    ]
    field, net = Field(4, jnp.tanh, key), conserve.InvariantNet(4, 1, key=key)
    rows = []
    for name, invariant in {"plain": None, "projected": net}.items():
        shapes = products(POINTS_PER_BATCH, 4, 100, invariant is not None)
        bare = functools.partial(_descend, field, invariant, batches, jnp.array(steps))
        whole = field if invariant is None else conserve.ProjectedField(field, net)
        calls = {
            "matrix products": functools.partial(multiply, *operands(shapes), steps),
            "+ activations and loss": functools.partial(bare, False),
            "+ Adam": functools.partial(bare, True),
            "`train_field`": functools.partial(
                conserve.train_field,
                whole,
                data,
                ADAM,
                key=key,
                steps=steps,
                batch_size=POINTS_PER_BATCH,
                progress=False,
            ),
        }
        series = in_turns(calls, SHORT * repeats)
        for part, (first, seconds) in series.items():
            rows.append(
                {
                    "field": name,
                    "part": part,
                    "compiling": Spread(first.compiling, "s"),
                    "step": Spread(seconds / steps, "µs"),
                    "rate": Spread(flops(shapes) * steps / seconds, "GFLOP/s"),
                    "ratio": ratio(seconds, series["matrix products"].seconds),
                }
            )
    note = (
        f"4-100-100-4 with tanh, batches of {POINTS_PER_BATCH}, calls of {steps} "
        "steps. The rate counts the products' operations alone."
    )
    return [Table("One training step, against its matrix products", rows, note)]
