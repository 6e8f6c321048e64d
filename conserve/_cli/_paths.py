"""Checks on the outputs, made before any work is done."""

import argparse
import contextlib
import glob
import os
import sys
import tempfile
import zipfile

from .._atomic import is_read_only
from ._arguments import UsageError

_IMAGES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def inputs(args: argparse.Namespace) -> list[str]:
    """The paths that will be read, with patterns expanded."""
    paths = [args.model] if args.command == "predict" else []
    for path in map(os.path.expanduser, args.files):
        paths += [path] if path == "-" or os.path.exists(path) else glob.glob(path)
    return paths


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse an output that cannot be written, or that would replace something else."""
    for name in ("model", "output", "plot", "checkpoint"):
        if (path := getattr(args, name, None)) is not None:
            if not path:
                raise UsageError(f"the {name} path is empty.")
            setattr(args, name, os.path.expanduser(path))
    if args.plot and not args.plot.lower().endswith(_IMAGES):
        raise UsageError(f"--plot takes a .png, .pdf or .svg file, not {args.plot!r}.")
    if getattr(args, "output", None) == "-":
        if args.command == "fit":
            raise UsageError("-o takes the name of the model's file, not -.")
        args.output = None
    output, folder = getattr(args, "output", None), getattr(args, "checkpoint", None)
    paths = [path for path in (output, args.plot, folder) if path]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise UsageError("two outputs have the same path. Give each its own.")
    if folder:
        try:
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ValueError(f"cannot write in {folder}: {error.strerror}.") from None
    for path in filter(None, (output, args.plot)):
        if any(_is_same(path, source) for source in inputs(args)):
            raise ValueError(f"{path} is an input. Choose another name for the output.")
        _check_writable(path)
    # `fit -o *.csv` would otherwise replace the first of the user's files.
    if args.command == "fit" and output and _is_other_file(output):
        raise ValueError(
            f"{output} exists, and is no model file. Choose another name, or delete it."
        )


def _is_same(path: str, source: str) -> bool:
    with contextlib.suppress(OSError, ValueError):
        read = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
        return os.path.isfile(path) and os.path.samestat(os.stat(path), read)
    return False


def _check_writable(path: str) -> None:
    if os.path.isdir(path) or not os.path.basename(path):
        raise ValueError(f"cannot write {path}: it is a folder. Name a file.")
    if is_read_only(path) or (os.path.exists(path) and not os.access(path, os.W_OK)):
        raise ValueError(f"cannot write {path}: it is read-only.")
    try:
        if os.path.isfile(path):
            tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()
        elif not os.path.exists(path):
            open(target := os.path.realpath(path), "xb").close()
            os.unlink(target)
    except FileNotFoundError:
        raise ValueError(f"cannot write {path}: its folder does not exist.") from None
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}.") from None


def _is_other_file(path: str) -> bool:
    if not os.path.isfile(path) or os.path.getsize(path) == 0:
        return False
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "model.json" not in archive.namelist()
    return True
