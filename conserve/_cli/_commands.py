"""`conserve discover` and `conserve fit`."""

import argparse
import dataclasses
from typing import Any

import jax

import conserve

from .._data._observations import observe
from .._data._positions import lacks_velocities
from ._files import logger, read, write_figure
from ._text import show, show_json


def run(args: argparse.Namespace) -> None:
    with jax.enable_x64(True):
        if args.command == "predict":
            from ._predict import predict

            predict(args)
        else:
            {"discover": _discover, "fit": _fit}[args.command](args)


def _options(args: argparse.Namespace) -> dict[str, Any]:
    return {
        "key": jax.random.key(args.seed),
        "n_invariants": args.n_invariants,
        "structure": None if args.structure == "none" else args.structure,
        "noise": args.noise[0] if args.noise and len(args.noise) == 1 else args.noise,
    }


def _states(args: argparse.Namespace) -> "conserve.Trajectories":
    """The data, with velocities if the columns are positions."""
    data = read(args)
    unasked = args.velocities is None and not getattr(args, "hidden", 0)
    if unasked and lacks_velocities(observe(data)):
        logger.info(
            "The columns move as positions do, so their velocities are added. "
            "--no-velocities leaves them as they are."
        )
        return data.with_velocities()
    return data.with_velocities() if args.velocities else data


def _discover(args: argparse.Namespace) -> None:
    data = _states(args)
    logger.info("Searching for invariants...")
    found = conserve.discover(data, progress=not args.quiet, **_options(args))
    if args.json:
        show_json(_discovery(found))
    else:
        show(found.report(full=args.full))
    if args.plot:
        write_figure(args.plot, conserve.plot_invariants(found, data))


def _discovery(found: "conserve.Discovery") -> dict[str, Any]:
    formulas = [None if formula is None else str(formula) for formula in found.formulas]
    return {
        "names": found.names,
        "n_invariants": found.n_invariants,
        "conclusive": found.conclusive,
        "formulas": formulas,
        "evidence": [dataclasses.asdict(evidence) for evidence in found.evidence],
        "refused": found.refused and dataclasses.asdict(found.refused),
        "balances": [
            {
                "formula": str(balance.formula),
                "rate": str(balance.rate),
                "decay": balance.decay,
                "periods": balance.periods,
                "decay_times": balance.decay_times,
                "misfit": balance.misfit,
                "standard_errors": {
                    str(t): e for t, e in balance.standard_errors.items()
                },
            }
            for balance in found.balances
        ],
        "masses": found.masses,
        "noise": found.noise,
        "notes": found.notes,
    }


def _fit(args: argparse.Namespace) -> None:
    data = _states(args)
    logger.info("Fitting a model...")
    model = conserve.fit(
        data,
        latent_size=args.latent_size,
        hidden=args.hidden,
        effort=args.effort,
        checkpoint=args.checkpoint,
        progress=not args.quiet,
        **_options(args),
    )
    conserve.save(args.output, model)
    logger.info("Wrote %s.", args.output)
    if args.json:
        show_json(_model(model, args.output))
    else:
        show(repr(model))
    if args.plot:
        write_figure(args.plot, conserve.plot_predictions(model, data))


def _model(model: "conserve.Model", path: str) -> dict[str, Any]:
    from sympy import sstr

    equations, summary = model.equations, model._summary
    balances = [summary.balance] if summary and summary.balance else []
    return {
        "model": path,
        "names": model.names,
        "n_invariants": model.n_invariants,
        "n_hidden": model.n_hidden,
        "input_names": model.input_names,
        "equations": equations
        and [sstr(equation, full_prec=False) for equation in equations],
        "laws": [law._asdict() for law in model._report.laws],
        "balances": [{"formula": h, "rate": rate} for h, rate in balances],
        "held_out_error": model.held_out_error,
        "notes": model._report.notes,
    }
