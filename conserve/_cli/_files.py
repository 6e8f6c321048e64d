"""Reading the data and writing the figure, as the arguments ask."""

import argparse
import logging
import sys
from typing import Any

from .._atomic import replacing
from .._data._trajectories import Trajectories
from .._io._read import read_trajectories
from ._arguments import READER

logger = logging.getLogger("conserve")


def read(args: argparse.Namespace) -> Trajectories:
    options = {keyword: getattr(args, keyword) for keyword in READER}
    options["hold_inputs"] = bool(args.hold_inputs)
    for keyword in ("run", "errors"):
        if options[keyword] is not None:
            options[keyword] = [column for column in options[keyword] if column]
    sources = [sys.stdin.buffer if path == "-" else path for path in args.files]
    return read_trajectories(sources, **options)


def write_figure(path: str, figure: Any) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.rpartition(".")[2].lower(), dpi=130)
    logger.info("Wrote %s.", path)
