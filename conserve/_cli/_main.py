"""Running a command, and turning each way that it can end into an exit code."""

import _thread
import argparse
import contextlib
import logging
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from ._arguments import UsageError, parse
from ._paths import check_outputs, inputs
from ._text import say, with_flags

FAILED, MISTYPED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or this process's, and return its exit code."""
    if argv is not None:
        return _outcome(argv)
    _insist_on_interrupts()
    code = _outcome(sys.argv[1:])
    with contextlib.suppress(OSError):
        if code != INTERRUPTED:
            sys.stdout.flush()
            return code
    # An orderly exit would complain of output that cannot be flushed, or pull XLA from
    # under a compilation that is still running.
    os._exit(code or FAILED)


def _outcome(argv: Sequence[str]) -> int:
    args = None
    try:
        try:
            args = parse(argv)
        except SystemExit:
            pass
        else:
            check_outputs(args)
            with _reporting(args):
                from ._commands import run

                run(args)
        sys.stdout.flush()
        return 0
    except BrokenPipeError:
        return PIPE_CLOSED
    except (Exception, KeyboardInterrupt) as error:
        if args and args.traceback:
            traceback.print_exc()
        if _is_interrupt(error):
            resume = " The same command resumes." * bool(getattr(args, "checkpoint", 0))
            say(f"conserve: interrupted.{resume}")
            return INTERRUPTED
        if isinstance(error, UsageError):
            say(f"conserve: error: {error}")
            return MISTYPED
        message = with_flags(_explain(error), inputs(args) if args else ())
        say(f"conserve: error: {message}")
        return FAILED


def _explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: " * bool(error.filename) + f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer runs, samples or columns."
    if isinstance(error, ValueError | FloatingPointError | OSError):
        return str(error)
    first = str(error).strip().partition("\n")[0]
    return f"unexpected {type(error).__name__}: {first} (--traceback shows where)"


def _is_interrupt(error: BaseException | None) -> bool:
    """Extension modules wrap an interrupt in an error of their own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _insist_on_interrupts() -> None:
    """Repeat a Ctrl-C until it is heard, but never into the clean-up that it starts.

    One that arrives during an import, or in JAX's garbage-collection callback, can be
    swallowed.
    """

    def repeat() -> None:
        time.sleep(0.5)
        _thread.interrupt_main()

    def interrupt(*_: Any) -> None:
        _thread.start_new_thread(repeat, ())
        if not _is_interrupt(sys.exception()):
            raise KeyboardInterrupt

    def unraisable(report: Any) -> None:
        if not _is_interrupt(report.exc_value):
            sys.__unraisablehook__(report)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
        sys.unraisablehook = unraisable


@contextlib.contextmanager
def _reporting(args: argparse.Namespace) -> Iterator[None]:
    """Show the library's notes and warnings on stderr, a line each."""
    paths, seen = inputs(args), []

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if not args.quiet:
                say(with_flags(record.getMessage(), paths))

    def warn(message: Any, *_: Any) -> None:
        if (text := str(message)) not in seen and len(seen) <= 5:
            seen.append(text)
            words = with_flags(text, paths) if len(seen) <= 5 else "and others."
            say(f"conserve: warning: {words}")

    logger, handler = logging.getLogger("conserve"), Notes()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn  # pyright: ignore
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
