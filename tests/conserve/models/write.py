"""How the files of the newest format were made. No folder is ever written again.

For a later format, run `python tests/conserve/models/write.py FOLDER` on a new folder.
With `sums` after that, it writes the models of particles and grids.
"""

import pathlib
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy

import conserve
from conserve._fields import LatticeField, NeuralField, ParticleField, SparseField
from conserve._fields._functions import compose
from conserve._fit._dynamics import Dynamics, Latent, Units
from conserve._fit._model import Uncertainty, sealed
from conserve._fit._report import Report, Row
from conserve._neural._networks import MLP
from conserve._terms import FAMILIES, NO_TERMS, Atoms, Expansion, Terms, stack
from conserve._terms._bodies import BodySums, Outer, Potential
from conserve._terms._families import Expression, Linear
from conserve._terms._stencils import (
    FUNCTIONS,
    STENCILS,
    Factor,
    Lattice,
    SiteSums,
    Term,
)

NAMES = ("θ", "=1+1", "$\\oops{$")
TS, Y0 = np.linspace(0, 0.6, 4), np.array([1.2, 2.1, 2.9])
INPUTS = np.array([2.5])


def energy(y):
    return jnp.sum(y**2) / 2 - jnp.cos(y[0])


def variants():
    """Small models with random weights, which between them use all of the format."""
    rng, key = np.random.default_rng(0), jax.random.key(0)
    small = lambda *shape: 0.1 * rng.normal(size=shape)
    origin, scale = np.array([1.0, 2, 3]), np.array([0.5, 1, 2])
    a, b, c = [sympy.Symbol(name) for name in NAMES]
    unary = ["Abs", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
    unary += ["asin", "acos", "atan"]
    term = sum(getattr(sympy, f)(a / 4) for f in unary) + sympy.atan2(b, c) * b**1.5
    kinds = ["linear", "sin", "cos", "log", "tanh", "reciprocal", "inverse_distance"]
    groups = [Atoms(FAMILIES[kind](), small(2, 3), 1 + small(2)) for kind in kinds]
    own = Atoms(Expression.parse((term + c**2) / 20, NAMES), np.diag(scale), origin)
    terms = sum((Terms.powers(group, 2) for group in [*groups, own]), NO_TERMS)
    formulas = Expansion(terms, small(2, len(terms)), origin, scale)

    def model(h, count, *, reduced=False, inputs=0):
        size = 2 if reduced else 3
        encoder = np.eye(3)[:size] + reduced * small(size, 3)
        bent = conserve.Autoencoder(3, 2, widths=(3,), key=key) if reduced else None
        latent = Latent(encoder, np.linalg.pinv(encoder), bent)
        powers = Terms.powers(
            Atoms(Linear(), np.eye(size + inputs), np.zeros(size + inputs)), 2
        )
        source = compose(h, origin, scale[:, None] * latent.decoder) if count else None
        derivatives = np.argwhere(np.ones((count, size)))
        known = small(size, len(powers) + len(derivatives))
        entries = np.argwhere(known > 0)
        field = SparseField(
            powers,
            source,
            derivatives,
            known * (known < 0),
            entries,
            small(len(entries)),
        )
        if reduced:
            field = NeuralField(
                field, MLP([2, 4, 3, 2], jax.nn.silu, key=key), small(2)
            )
        laws = [Row("θ**2", "conserved", True, "it helps")] * count
        laws.append(Row("(no short formula)", "approximate", False, "it hurts"))
        error = (0.1, np.inf, None) if count else None
        by_law = (
            small(*h.coefficients.shape, 2) / 10 if isinstance(h, Expansion) else None
        )
        centre, spread = (
            np.append(origin, [4.0] * inputs),
            np.append(scale, [3.0] * inputs),
        )
        return sealed(
            conserve.Model(
                h,
                Dynamics(latent, field, np.full(3, 0.5 * reduced)),
                Units(origin, scale, np.asarray(0.7), centre[3:], spread[3:]),
                np.stack([centre - spread, centre + spread]),
                None if reduced else Uncertainty(small(len(entries), 2) / 10, by_law),
                count,
                NAMES,
                ("force",) * inputs,
                bool(inputs),
                ((0, 2),) * inputs,
                1e-4 * (h is formulas),
                Report(
                    tuple(laws), error, "2 held-out runs" * bool(count), ("A note.",)
                ),
            )
        )

    net = conserve.InvariantNet(3, 1, width=4, activation=jax.nn.softplus, key=key)
    single = lambda x: x.astype("float32") if eqx.is_array(x) else x
    nothing = stack([], origin, scale)
    return {
        "formulas": model(formulas, 2),
        "reduced": model(nothing, 0, reduced=True),
        "network": model(jax.tree.map(single, net), 1),
        "external": model(energy, 1),
        "driven": model(nothing, 0, inputs=1),
    }


def sums():
    """Likewise, of particles, of vortices and of a grid."""
    rng, none, time = np.random.default_rng(0), np.zeros(0), np.asarray(0.7)

    def model(kind, h, count, columns, *parts):
        scale, order = rng.uniform(1, 2, columns.size), np.argsort(columns, axis=None)
        field = kind(*parts, scale, time, order)
        laws = (Row("Σ u", "conserved", True, "it helps"),) * count
        return sealed(
            conserve.Model(
                h,
                Dynamics(Latent(None, None), field, 0 * scale),
                Units(0 * scale, scale, time, none, none),
                np.stack([-9 * scale, 9 * scale]),
                Uncertainty(rng.normal(size=(len(parts[-1]), 2)) / 100, None),
                count,
                tuple(f"c{i}" for i in range(columns.size)),
                (),
                False,
                (),
                1e-4,
                Report(laws, None, "", ()),
            )
        )

    def bodies(shape, laws):
        columns = rng.permutation(np.prod(shape)).reshape(shape)
        outer = Outer(None, 2, True), Outer(1, 1, False)
        steps, velocities = rng.uniform(1, 2, (2, 2)), [*columns, None][1]
        potential = Potential(
            columns[0],
            velocities,
            np.asarray(1.3),
            steps,
            ("a", "b", "c"),
            (-1, 0),
            outer,
        )
        parameters = rng.uniform(0.2, 0.5, potential.n_parameters)
        h = BodySums(potential, parameters, laws)
        return model(ParticleField, h, len(laws), columns, potential, parameters)

    terms = [Term((Factor(0, function=name), Factor(1))) for name in FUNCTIONS]
    terms += [
        Term((Factor(0, ((0, name),)), Factor(1)), ((1, name),)) for name in STENCILS
    ]
    columns = rng.permutation(40).reshape(2, 5, 4)
    lattice = Lattice(columns, ("u", "v"), (True, False), tuple(terms))
    h, rates = SiteSums(lattice, rng.normal(size=(2, 13))), rng.normal(size=13) / 10
    targets = tuple(j % 2 for j in range(13))
    return {
        "particles": bodies(
            (2, 3, 3), ("energy", "momentum y", "angular x", "centre z")
        ),
        "vortices": bodies((1, 2, 3), ("energy", "momentum x", "angular z")),
        "grid": model(LatticeField, h, 2, columns, lattice, targets, rates),
    }


def start(model):
    return Y0 if model.names == NAMES else np.cos(np.arange(len(model.names)) ** 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = pathlib.Path(sys.argv[1])
    folder.mkdir()
    expected = {}
    for name, model in (sums if sys.argv[2:] == ["sums"] else variants)().items():
        inputs, y0 = INPUTS if model.input_names else None, start(model)
        conserve.save(folder / f"{name}.conserve", model)
        expected[f"{name} field"] = model.field(0.0, y0, inputs)
        expected[f"{name} invariants"] = model.invariants(y0)
        expected[f"{name} prediction"] = model.predict(TS, y0, inputs=inputs)
        expected[f"{name} text"] = repr(model)
    np.savez(folder / "expected.npz", **expected)
