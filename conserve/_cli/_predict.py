"""`conserve predict`."""

import argparse
import csv
import io
import math
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from .._atomic import replacing
from .._fit import Model
from .._io._rollouts import Rollout, Run, first_whole, roll_out, runs_of
from .._io._save import load
from ._arguments import UsageError
from ._files import logger, read, write_figure
from ._text import cell, printable, show_json


def predict(args: argparse.Namespace) -> None:
    offsets = _offsets(args)
    model = load(args.model)
    names = model.names
    runs = list(_observed(args, model) if args.files else _stated(args.start, model))
    if not runs:
        raise ValueError(
            "no run has a sample without a gap. Give a state with --start."
        )
    logger.info("Predicting %d run%s...", len(runs), "s" * (len(runs) > 1))
    rollouts = []
    for run in tqdm(runs, unit="run", leave=False, disable=args.quiet or None):
        # States that were not measured come from the whole run.
        history = 0.0 if first_whole(run.ys) == 0 else 1.0
        if offsets is None:
            rollouts.append(roll_out(model, run, run.ts, run.us, history=history))
            continue
        if np.ptp(run.us, axis=0).any():
            raise ValueError(
                f"the inputs of run {run.label!r} vary, so it can only be predicted at "
                "its own times. Leave out --duration and --times."
            )
        # Times since the start keep their digits beside an epoch time.
        since = run._replace(ts=run.ts - run.ts[0])
        _, _, states = roll_out(
            model, since, np.append(0, offsets), run.us[0], history=history
        )
        rollouts.append(Rollout(run.label, run.ts[0] + offsets, states[1:]))

    if args.output:
        with replacing(args.output) as file:
            _write_table(file, names, rollouts)
        logger.info("Wrote %s.", args.output)
    if args.plot:
        from .._io._plots import plot_rollouts

        observed = [(run.ts, run.ys) for run in runs]
        write_figure(args.plot, plot_rollouts(names, rollouts, observed, model))
    if args.json:
        show_json({"names": names, "runs": [run._asdict() for run in rollouts]})
    elif not args.output:
        _write_table(sys.stdout.buffer, names, rollouts)
    if failed := [run for run in rollouts if np.isnan(run.ys).any()]:
        label, ts, ys = failed[0]
        raise ValueError(
            f"the solver failed in {len(failed)} of {len(runs)} runs, first in run "
            f"{label!r} before time {ts[np.isnan(ys[:, 0])][0]:.10g}. The states from "
            "there on are empty. Start nearer the data, or predict for a shorter time."
        )


def _offsets(args: argparse.Namespace) -> np.ndarray | None:
    """The times since the start, unless they are the files' own."""
    if args.duration is not None:
        count = (args.samples or 201) - 1
        return args.duration * np.arange(count + 1) / count
    if args.times is None:
        return None
    steps = np.diff([0, *args.times])
    if steps.min() < 0 < steps.max():
        raise UsageError("--times count from the start, so they must lead away from 0.")
    return np.array(args.times)


def _observed(args: argparse.Namespace, model: Model) -> Iterator[Run]:
    if model.input_names and args.inputs is None:
        args.inputs = list(model.input_names)
    data = read(args)
    marked = tuple(map(cell, model.names))
    for run in runs_of(model, data, marked if set(marked) <= set(data.names) else None):
        unmeasured = [v for _, v in model._velocities if np.isnan(run.ys[:, v]).all()]
        unmeasured += range(len(model.names) - model.n_hidden, len(model.names))
        if (start := first_whole(np.delete(run.ys, unmeasured, axis=1))) is None:
            logger.warning("Skipped run %r: each of its samples has a gap.", run.label)
        else:
            yield Run(run.label, *(x[start:] for x in run[1:]))


def _stated(starts: list[str], model: Model) -> Iterator[Run]:
    """Each start: the columns, and then any inputs, which stay constant."""
    size = len(model.names) - model.n_hidden
    names = (*model.names[:size], *model.input_names)
    at_rest = {model.names[v]: "0" for _, v in model._velocities}
    for i, text in enumerate(starts):
        pairs = re.findall(r"\s*(.+?)\s*=([^,=]*)(?:,|$)", text)
        given, words = dict(pairs), text.split(",")
        count = len(words) - sum(name.count(",") for name in given)
        if not pairs:
            listed = (
                names if count == len(names) else [n for n in names if n not in at_rest]
            )
            given = dict(zip(listed, words, strict=False))
        words = [(at_rest | given).get(name, "") for name in names]
        try:
            state = [float(word) for word in words]
        except ValueError:
            state = []
        whole = len(state) == len(names) and count == len(given.keys() & set(names))
        if not whole or not all(map(math.isfinite, state)):
            listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
            raise UsageError(
                f"--start takes a number for each of the model's {len(names)} columns "
                f"({listed}), in that order or as name=number, not {text!r}."
                + " Without the velocities, it starts at rest."
                * bool(at_rest)
            )
        yield Run(
            str(i), np.zeros(1), np.array([state[:size]]), np.array([state[size:]])
        )


def _write_table(file: Any, names: tuple[str, ...], rollouts: list[Rollout]) -> None:
    """CSV in UTF-8, with every digit. A state that was not reached is empty."""

    def line(cells: list[str]) -> str:
        # A spreadsheet may split at semicolons or tabs too, unless they are quoted.
        risky = any(re.search(r"[;\t\r]", text) for text in cells)
        quoting = csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
        csv.writer(text := io.StringIO(), quoting=quoting).writerow(map(cell, cells))
        joined = text.getvalue().removesuffix("\r\n")
        return printable(joined) if terminal else joined

    terminal, taken, header = file.isatty(), {name.casefold() for name in names}, []
    for name, other in (("run", "trajectory"), ("t", "time")):
        while name in taken:
            name, other = other, f"{other}_"
        header.append(name)
    file.write(f"{line([*header, *names])}\n".encode(errors="replace"))
    for label, ts, ys in rollouts:
        first = line([label])
        for row in np.column_stack([ts, ys]):
            numbers = ("" if math.isnan(x) else repr(x) for x in row.tolist())
            file.write(f"{first},{','.join(numbers)}\n".encode(errors="replace"))
