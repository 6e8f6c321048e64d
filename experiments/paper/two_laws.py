"""Whether two learned invariants are two laws: the angle between their gradients."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from .. import metrics, tables
from ..tables import Result

STEP = 1e-6


def angles(results: Sequence[Result]) -> dict[str, np.ndarray]:
    """The angle at every test state of every seed, for each method and the truth."""
    rows = {}
    for case, methods in tables.group(
        r for r in results if "angle" in r.record
    ).items():
        for method, seeds in methods.items():
            rows[f"{case}: {method}"] = np.stack([s.record["angle"] for s in seeds])
        seeds = next(iter(methods.values()))
        truth = seeds[0].settings.truth
        if len(truth.invariants) > 1:
            ys = np.stack([s.record["true"] for s in seeds])[..., None, :]
            step = STEP * np.eye(ys.shape[-1])
            change = truth.invariant_values(ys + step) - truth.invariant_values(
                ys - step
            )
            rows[f"{case}: truth"] = metrics.angle(change[..., 0], change[..., 1])
    return rows


def markdown(results: Sequence[Result]) -> str:
    """The angles' table, and then the usual ones."""
    rows = angles(results)
    by_seed = lambda x: ", ".join(f"{np.median(seed):.1f}" for seed in x)
    columns = [
        ["invariants", *rows],
        ["median", *(f"{np.median(x):.1f}" for x in rows.values())],
        ["each seed's median", *map(by_seed, rows.values())],
    ]
    table = tables.layout("Degrees between the two gradients", columns)
    return f"{table}\n\n{tables.markdown(tables.summarise(results))}"


def figure(results: Sequence[Result]) -> Figure | None:
    """The distribution of the angle over the test states."""
    rows = angles(results)
    if not rows:
        return None
    figure = Figure((7, 3.8), layout="constrained")
    ax = figure.subplots()
    for label, values in rows.items():
        style = "k--" if label.endswith("truth") else "-"
        shares = np.linspace(0, 1, 501)
        ax.semilogx(
            np.quantile(values, shares), shares, style, label=label.split(": ")[1]
        )
    ax.set(xlabel="degrees between the two gradients", xlim=(0.01, 90), ylim=(0, 1))
    ax.set_ylabel("share of test states below")
    ax.legend()
    return figure
