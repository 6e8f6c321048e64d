"""The classical laws that a fitted potential keeps, and that the data bear out."""

import dataclasses

import numpy as np

from ..._data._observations import RESOLUTION, Observations
from ..._estimate._marquardt import root
from ..._fields import ParticleField, Reading
from ..._fields._particles._text import energy_text, mass_table, momentum_text
from ..._fields._sums_codec import classical_laws
from ..._terms._bodies import BodySums
from ._result import Sum, Sums
from ._trial import trial

# The field keeps a momentum whose rate is below this.
_KEPT = 1e-5
# The centre of mass moves if its momentum is so many times the noise on that.
_PLAIN = 5.0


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
    tried = trial(
        lambda y: np.asarray(h.values(y)).T, scramble, reading, observations, rng
    )
    # R × P has no gradient if the centre rests at zero. It is normal to P, so if that
    # is kept, one component follows from the others.
    momenta = [i for i, law in enumerate(h.laws) if law.startswith("momentum")]
    speed, noise, motion = (
        np.sqrt(np.mean(x[momenta] ** 2, axis=1)) for x in tried[1:4]
    )
    drifts = np.any(speed > np.maximum(_PLAIN * noise, RESOLUTION * motion))
    judge = lambda i: tried.judge(np.eye(len(h.laws))[i])
    free = len(momenta) == 3 and all(judge(i).rate <= _KEPT for i in momenta)
    dependent = f"centre {'xyz'[np.argmax(speed)]}" * free
    errors, factor = np.sqrt(np.diag(reading.covariance)), root(reading.covariance)
    kept, laws, lost = [], [], []
    for i, law in enumerate(h.laws):
        judged = judge(i)
        redundant = law == dependent or (law.startswith("centre") and not drifts)
        # The field is built from the energy, so only the momenta need that test.
        if (law != "energy" and judged.rate > _KEPT) or redundant:
            continue
        named = law != "energy" or reading.named
        if law == "energy":
            text = energy_text(potential, parameters, errors, named)
        else:
            text = momentum_text(potential, parameters, law)
        if judged.evidence.verdict == "not conserved":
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
        laws.append(Sum(judged.evidence, text, spread))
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
