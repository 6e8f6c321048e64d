"""Laws and forecasts from single recordings, beside three baselines.

The folder CONSERVE_DATA_DIR must hold the measured ones; the manual says where they
come from. The others are simulated.
"""

import time
from collections.abc import Callable, Sequence

import numpy as np
import sympy

import conserve
from systems.files import data_path
from systems.rigs import RIGS

from ..recording import Protocol, rms
from ..tables import table
from . import trials
from .trials import Outcome, Trial

FILES = {
    "double_pendulum_angles.csv": Protocol(2.7, positions=True, angles=2),
    "pendulum_angle.csv": Protocol(5.0, positions=True, angles=1),
    "double_pendulum.csv": Protocol(None, angles=2),
    "video_double_pendulum.csv": Protocol(0.5, positions=True, angles=2),
    "lynx_hare.csv": Protocol(7.0),
    "pinene.csv": Protocol(None),
} | {
    name: Protocol(rig.window, True, sum(x.startswith("cos") for x in rig.energy))
    for name, rig in RIGS.items()
}
# Eight uneven samples leave nothing to forecast.
LAWS_ONLY = {"pinene.csv"}
METHODS = {
    "conserve": "experiments.suites.library:forecaster",
    "persistence": "experiments.baselines.linear:persistence",
    "autoregression": "experiments.baselines.linear:autoregression",
    "pysindy": "experiments.baselines.tuned_sindy:forecaster",
}
# By the parameters of Kaheman et al. (arXiv:2205.06231). The first term sets the scale.
ENERGIES = {
    "double_pendulum_angles.csv": {
        "theta1_dot**2": 0.5,
        "theta1_dot*theta2_dot*cos(theta1 - theta2)": 0.491,
        "theta2_dot**2": 0.278,
        "cos(theta1)": 58.96,
        "cos(theta2)": 27.9,
    },
    "pendulum_angle.csv": {"theta_dot**2": 0.5, "cos(theta)": 64.0},
} | {name: rig.energy for name, rig in RIGS.items()}


def recording(file: str) -> conserve.Trajectories:
    """A measured file, or a simulated rig."""
    if file in RIGS:
        return RIGS[file].observe(0)
    return conserve.read_trajectories(data_path(file))


def forecasts(method: Callable, file: str, seed: int) -> Outcome:
    """The error of each window, and the CPU seconds of fitting."""
    data, protocol = recording(file), FILES[file]
    training, windows = protocol.split(data)
    start = time.process_time()
    forecast = method(training, protocol, seed)
    seconds = time.process_time() - start
    return {"errors": protocol.errors(forecast, windows, data), "seconds": seconds}


def laws(discover: Callable, file: str) -> Outcome:
    """What `discover` prints of a file, and its energy beside the published one."""
    found, seconds = discover(recording(file), FILES[file])
    text = f"### {file}: `discover`, in {seconds:.1f} CPU s\n\n```text\n{found}\n```"
    formulas = [*(balance.formula for balance in found.balances), *found.formulas]
    energy = next((formula for formula in formulas if formula is not None), None)
    if file in ENERGIES and energy is not None:
        text += f"\n\n{beside(energy, ENERGIES[file])}"
    return {"text": text}


def beside(energy: sympy.Expr, published: dict[str, float]) -> str:
    """A table of the coefficients that the published terms have in `energy`."""
    terms = [*map(sympy.sympify, published), sympy.Integer(1)]
    # The library's symbols may carry assumptions.
    plain = energy.xreplace({x: sympy.Symbol(str(x)) for x in energy.free_symbols})
    symbols = sorted(sympy.Tuple(plain, *terms).free_symbols, key=str)
    states = np.random.default_rng(0).uniform(-np.pi, np.pi, (len(symbols), 2000))
    *columns, values = np.broadcast_arrays(
        *sympy.lambdify(symbols, [*terms, plain])(*states)
    )
    fitted = np.linalg.lstsq(np.transpose(columns), values)[0][:-1]
    fitted *= next(iter(published.values())) / fitted[0]
    rows = [["term", "found", "published", "difference"]] + [
        [f"`{term}`", f"{ours:.4g}", f"{theirs:g}", f"{ours / theirs - 1:+.2%}"]
        for (term, theirs), ours in zip(published.items(), fitted, strict=True)
    ]
    count = sum(bool(term.free_symbols) for term in sympy.Add.make_args(energy))
    return table(f"Its energy has {count} terms", rows)


def report(results: dict[tuple, Outcome]) -> str:
    """A row for each file, method and seed."""
    rows = [
        ["file", "method", "seed", "windows", "median", "worst", "in all", "failed"]
    ]
    rows[0].append("CPU seconds to fit")
    for (method, file, seed), outcome in results.items():
        cells = ["raised"] + [""] * 5
        if errors := outcome.get("errors"):
            sizes = (f"{x:.2g}" for x in (np.median(errors), max(errors), rms(errors)))
            failed, seconds = np.isinf(errors).sum(), f"{outcome['seconds']:.1f}"
            cells = [str(len(errors)), *sizes, str(failed), seconds]
        rows.append([file, method, str(seed), *cells])
    return table("RMS error of forecasts, in the columns' deviations", rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = trials.parser("recordings", __doc__, ["discover", *METHODS])
    parser.add_argument("--files", nargs="+", choices=FILES, default=list(FILES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args(arguments)
    trials.require_files(parser, [x for x in options.files if x not in RIGS])
    here, discover = (
        "experiments.suites.recordings",
        "experiments.suites.library:discover",
    )
    wanted: dict[tuple, Trial] = {
        ("discover", file): Trial(f"{here}:laws", (discover, file))
        for file in options.files
    }
    wanted |= {
        (method, file, seed): Trial(f"{here}:forecasts", (function, file, seed))
        for file in options.files
        if file not in LAWS_ONLY
        for method, function in METHODS.items()
        for seed in options.seeds
    }
    done = trials.compared(wanted, options)
    texts = [
        outcome.get("text") or f"`discover` raised on {key[1]}: {outcome['error']}"
        for key, outcome in done.items()
        if key[0] == "discover"
    ]
    errors = report({key: x for key, x in done.items() if key[0] != "discover"})
    trials.publish("\n\n".join([*texts, errors]), "recordings", options)


if __name__ == "__main__":
    main()
