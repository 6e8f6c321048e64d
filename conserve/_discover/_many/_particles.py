"""The classical laws that a fitted potential keeps, and that the data bear out."""

import dataclasses

import numpy as np

from ..._data._observations import RESOLUTION, Observations
from ..._estimate._marquardt import root
from ..._fields import ParticleField, Reading
from ..._fields._particles._text import energy_text, mass_table, momentum_text
from ..._fields._sums_codec import classical_laws
from ..._terms._bodies import BodySums
from .._judge import judge
from .._tests import IDENTICALLY
from ._probes import probe
from ._result import Sum, Sums

# The signal-to-noise ratio of the momentum, above which the centre of mass moves.
_MIN_SNR = 5.0


def particle_laws(
    reading: Reading[ParticleField],
    observations: Observations,
    rng: np.random.Generator,
) -> Sums:
    potential, parameters = (
        reading.field.potential,
        np.asarray(reading.field.parameters),
    )
    h = BodySums(potential, parameters, tuple(classical_laws(potential)))
    scramble = lambda moves: moves * rng.choice([-1.0, 1.0], moves.shape)
    probes = probe(
        lambda y: np.asarray(h.values(y)).T, scramble, reading, observations, rng
    )
    # R × P has no gradient if the centre rests at zero. It is normal to P, so if that
    # is kept, one component follows from the others.
    momenta = [i for i, law in enumerate(h.laws) if law.startswith("momentum")]
    speed, noise, motion = (
        np.sqrt(np.mean(x[momenta] ** 2, axis=1)) for x in probes[1:4]
    )
    drifts = np.any(speed > np.maximum(_MIN_SNR * noise, RESOLUTION * motion))
    trials = [probes.trial(v) for v in np.eye(len(h.laws))]
    # The field is built from the energy, and keeps a momentum if it has its symmetry.
    implied = [
        law == "energy" or (trial.rate or 0) < IDENTICALLY
        for law, trial in zip(h.laws, trials, strict=True)
    ]
    free = len(momenta) == 3 and all(implied[i] for i in momenta)
    dependent = f"centre {'xyz'[np.argmax(speed)]}" * free
    errors, factor = np.sqrt(np.diag(reading.covariance)), root(reading.covariance)
    kept, laws, lost = [], [], []
    for i, law in enumerate(h.laws):
        redundant = law == dependent or (law.startswith("centre") and not drifts)
        if redundant or not implied[i]:
            continue
        named = law != "energy" or reading.named
        if law == "energy":
            text = energy_text(potential, parameters, errors, named)
        else:
            text = momentum_text(potential, parameters, law)
        judgement = judge(dataclasses.replace(trials[i], rate=0.0))
        if judgement.objection:
            lost.append(f"Not conserved, though the fitted forces keep it: {text}.")
            continue
        spread = None
        if named:
            moved = (
                dataclasses.replace(h, parameters=parameters + x) for x in factor.T
            )
            spread = np.sqrt(
                sum(
                    ((x.amounts(i) - h.amounts(i)) ** 2 for x in moved),
                    0 * h.amounts(i),
                )
            )
        kept.append(i)
        laws.append(Sum(judgement.evidence, text, spread))
    notes = [
        "A sum with i and j takes each pair once. Only the energy, the momenta and the "
        "angular momenta were sought, so there may be more laws.",
        *lost,
    ]
    if not reading.named:
        notes.append("The data single out no short formula for U, so it was fitted.")
    masses = np.asarray(potential.split(parameters).masses).tolist()
    return Sums(
        h.outputs(kept),
        laws,
        mass_table(potential, parameters, errors),
        notes,
        dict(zip(potential.labels, masses, strict=True)),
    )
