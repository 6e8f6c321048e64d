"""`fit` on a Duffing oscillator, against PySINDy's ensemble."""

from ..settings import Settings
from . import accuracy
from .accuracy import Trial
from .report import Spread, Table, ratio
from .timing import fresh, timed

THRESHOLD, DEGREE = 0.1, 3


def theirs(settings: Settings) -> Trial:
    import jax.numpy as jnp
    import numpy as np
    import pysindy

    from ..baselines.sindy import Polynomial
    from ..paper.recipe import Dynamics

    data = settings.truth.observe(settings.seed, derivatives=False)
    np.random.seed(settings.seed)
    fit = lambda: pysindy.SINDy(
        pysindy.EnsembleOptimizer(pysindy.STLSQ(THRESHOLD), bagging=True),
        pysindy.PolynomialLibrary(DEGREE),
        pysindy.FiniteDifference(order=4),
    ).fit(list(data.ys), t=list(data.ts))
    cold, warm = timed(fit), timed(fit)
    arrays = cold.value.feature_library.powers_, cold.value.coefficients()
    model = Dynamics(Polynomial(*map(jnp.asarray, arrays)))
    return Trial(*accuracy.score(model, settings), cold.seconds, 0.0, warm.seconds)


def measure(repeats: int, quick: bool) -> list[Table]:
    cases = [Settings("duffing", seed, derivatives=False) for seed in range(repeats)]
    they = [fresh(theirs, case) for case in cases]
    we = [fresh(accuracy.ours, case, 1.0) for case in cases]
    rows = [
        {"method": method, **accuracy.cells(trials)}
        | {"warm": Spread([t.warm for t in trials], "s")}
        for method, trials in (("PySINDy", they), ("`fit`", we))
    ]
    for when in ("cold", "warm"):
        times = ([getattr(t, when) for t in trials] for trials in (we, they))
        rows[1][f"{when}, over PySINDy's"] = ratio(*times)
    note = (
        "Each repeat is another seed, of states alone. Cold is the first call in a "
        "fresh process, and warm the second. PySINDy bags 20 models on fourth-order "
        f"differences. It is given the true degree, and a threshold of {THRESHOLD}."
    )
    return [Table("A Duffing oscillator, against PySINDy's ensemble", rows, note)]
