"""How the files of format 1 were made. They stay as they are: never write them again.

For a later format, run `python tests/conserve/models/write.py FOLDER` on a new folder.
"""

import dataclasses
import pathlib
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy

import conserve
from conserve._fit._dynamics import Latent, LatentField, Path, StandardField, Units
from conserve._fit._model import Law, Report
from conserve._neural._networks import MLP
from conserve._terms._expression import from_sympy
from conserve._terms._terms import NO_TERMS, Atoms, Expansion, Terms, stack

NAMES = ("θ", "=1+1", "$\\oops{$")
TS, Y0 = np.linspace(0, 0.6, 4), np.array([1.2, 2.1, 2.9])


def energy(y):
    return jnp.sum(y**2) / 2 - jnp.cos(y[0])


def variants():
    """Small models with random weights, which between them use all of the format."""
    rng, key = np.random.default_rng(0), jax.random.key(0)
    small = lambda *shape: 0.1 * rng.normal(size=shape)
    units = Units(np.array([1.0, 2, 3]), np.array([0.5, 1, 2]), np.asarray(0.7))
    a, b, c = [sympy.Symbol(name) for name in NAMES]
    unary = ["Abs", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
    unary += ["asin", "acos", "atan"]
    term = sum(getattr(sympy, f)(a / 4) for f in unary) + sympy.atan2(b, c) * b**1.5
    kinds = ["linear", "sin", "cos", "log", "tanh", "reciprocal", "inverse distance"]
    groups = [Atoms(kind, small(2, 3), 1 + small(2)) for kind in kinds]
    own = Atoms(from_sympy((term + c**2) / 20, NAMES), np.diag(units.scale), units.mean)
    terms = sum((Terms.powers(group, 2) for group in [*groups, own]), NO_TERMS)
    formulas = Expansion(terms, small(2, len(terms)), units.mean, units.scale)

    def model(h, count, *, reduced=False, potentials=True):
        size = 2 if reduced else 3
        encoder = np.eye(3)[:size] + reduced * small(size, 3)
        bend = conserve.Autoencoder(3, 2, widths=(3,), key=key) if reduced else None
        latent = Latent(encoder, np.linalg.pinv(encoder), bend)
        powers = Terms.powers(Atoms("linear", np.eye(size), np.zeros(size)), 2)
        features = 1 + len(powers) + potentials * count * size
        source = units.standardise(h) if potentials else None
        field = LatentField(Path(powers, source, latent.decoder, small(size, features)))
        if reduced:
            network = MLP([2, 4, 3, 2], jax.nn.silu, key=key)
            field = dataclasses.replace(field, network=network, gain=small(2))
        laws = [Law("θ**2", "conserved", True, "it helps")] * count
        laws.append(Law("(no short formula)", "approximate", False, "it hurts"))
        error = (0.1, np.inf, 0.3) if count else None
        return conserve.Model(
            h,
            StandardField(latent, field, np.full(3, 0.5 * reduced)),
            units,
            np.stack([units.mean - units.scale, units.mean + units.scale]),
            count,
            NAMES,
            1e-4 * (h is formulas),
            Report(tuple(laws), error, "2 held-out runs", ("A note.",)),
        )

    net = conserve.InvariantNet(3, 1, width=4, activation=jax.nn.softplus, key=key)
    single = lambda x: x.astype("float32") if eqx.is_array(x) else x
    nothing = stack([], units.mean, units.scale)
    return {
        "formulas": model(formulas, 2),
        "reduced": model(nothing, 0, reduced=True, potentials=False),
        "network": model(jax.tree.map(single, net), 1),
        "external": model(energy, 1),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = pathlib.Path(sys.argv[1])
    folder.mkdir()
    expected = {}
    for name, model in variants().items():
        conserve.save(folder / f"{name}.conserve", model)
        expected[f"{name} field"] = model.field(0.0, Y0, None)
        expected[f"{name} invariants"] = model.invariants(Y0)
        expected[f"{name} prediction"] = model.predict(TS, Y0)
        expected[f"{name} text"] = repr(model)
    np.savez(folder / "expected.npz", **expected)
