"""The format's words, and what each stands for here. None may ever be taken away."""

import jax
import jax.numpy as jnp

ACTIVATIONS = {
    "elu": jax.nn.elu,
    "gelu": jax.nn.gelu,
    "leaky_relu": jax.nn.leaky_relu,
    "relu": jax.nn.relu,
    "sigmoid": jax.nn.sigmoid,
    "silu": jax.nn.silu,
    "sin": jnp.sin,
    "softplus": jax.nn.softplus,
    "tanh": jnp.tanh,
}

ATOMS = {
    "inverse_distance": "inverse distance",
    **{kind: kind for kind in ("linear", "sin", "cos", "log", "tanh", "reciprocal")},
}

OPERATIONS = {
    **{"add": "Add", "mul": "Mul", "pow": "Pow", "abs": "Abs"},
    **{f: f for f in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f: f for f in ("asin", "acos", "atan", "atan2")},
}


def word(words: dict, meaning: object) -> str | None:
    return next((w for w, known in words.items() if known == meaning), None)
