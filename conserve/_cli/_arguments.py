"""The commands, their options and their help."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn


class UsageError(Exception):
    """The command was mistyped."""


def _type(convert: Callable, ok: Callable, wanted: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if ok(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"takes {wanted}, not {text!r}")

    return parse


def _is_span(text: str) -> bool:
    first, _, last = text.partition("-")
    return 1 <= int(first) <= int(last or first)


_split = lambda kind: lambda text: [kind(x) for x in text.split(",")]
_finite = lambda xs: all(map(math.isfinite, xs))
_whole = lambda low: _type(int, lambda n: n >= low, f"a whole number from {low}")
_hidden = lambda text: text if text == "auto" else _whole(0)(text)
_positive = _type(float, lambda x: 0 < x < math.inf, "a positive number")
_seed = _type(int, lambda n: 0 <= n < 2**32, f"a whole number from 0 to {2**32 - 1}")
_numbers = _type(_split(float), _finite, "numbers with commas between")
_noise = _type(_split(float), lambda x: _finite(x) and min(x) >= 0, "numbers from 0")
_lines = _type(_split(str.strip), lambda x: all(map(_is_span, x)), "lines like 1-5,17")
_duration = _type(float, lambda x: math.isfinite(x) and x != 0, "a number other than 0")
_samples = _type(int, lambda n: 2 <= n <= 10**7, "a whole number from 2 to 10000000")

_REPEAT = {"action": "append"}
# Each keyword of `read_trajectories`: its flag's metavar, help and further settings.
READER: dict[str, tuple[str | None, str, dict[str, Any]]] = {
    "time": ("COLUMN", "the column of times", {}),
    "run": ("COLUMNS", "the columns that label the runs, or '' for none", _REPEAT),
    "states": ("COLUMNS", "the columns of states, like x,v", _REPEAT),
    "derivatives": ("COLUMNS", "the time derivative of each state", _REPEAT),
    "errors": ("COLUMNS", "each state's standard deviation, or '' for none", _REPEAT),
    "inputs": ("COLUMNS", "the columns of what drives the system", _REPEAT),
    "hold_inputs": (
        None,
        "inputs keep their value between samples (default: interpolate)",
        {"action": "store_const", "const": True},
    ),
    "variable": ("COLUMNS", "in a long table, what names the variable", _REPEAT),
    "value": ("COLUMN", "in a long table, the column of values", {}),
    "side_by_side": (
        "runs|states",
        "what groups of like columns are, as in x1,v1,x2,v2",
        {"choices": ["runs", "states"]},
    ),
    "time_step": ("DT", "the interval, if no column is the time", {"type": _positive}),
    "time_format": ("FORMAT", "the format of dates, like '%%d/%%m/%%Y %%H:%%M'", {}),
    "backwards": (
        "split|sort",
        "where time goes back, start a run or sort the rows",
        {"choices": ["split", "sort"]},
    ),
    "replicates": (
        "mean|keep",
        "average the rows at one time, or keep them all",
        {"choices": ["mean", "keep"]},
    ),
    "header": ("LINE", "the line of names, or 0 for none", {"type": _whole(0)}),
    "skip_lines": (
        "LINES",
        "lines to ignore, like 1-20,35,90-",
        {"type": _lines, "action": "extend"},
    ),
    "missing": ("WORD", "marks a gap, like -999; may be repeated", _REPEAT),
    "delimiter": ("CHAR", "what parts the cells: a character, tab or space", {}),
    "decimal": (".|,", "the decimal mark", {"choices": [".", ","]}),
    "encoding": ("NAME", "the text's encoding, like cp1251", {}),
    "sheet": ("SHEET", "a workbook's sheet; may be repeated", _REPEAT),
}

_EXAMPLES = {
    "discover": """\
  conserve discover runs.csv
  conserve discover runs/*.csv --states x,v --plot laws.png
  conserve discover runs.xlsx --noise 0.01 --json""",
    "fit": """\
  conserve fit runs.csv -o model.conserve
  conserve fit runs.csv -o model.conserve --effort 5 --checkpoint progress/""",
    "predict": """\
  conserve predict model.conserve --start 1,0 --duration 20 > future.csv
  conserve predict model.conserve --start x=1,v=0 --times 0,0.5,2
  conserve predict model.conserve other.csv -o predicted.csv --plot check.png""",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments. After `--help` or `--version` it raises `SystemExit`."""
    words: list[str] = []
    for word in argv:
        # argparse would take "-1,0" and "-1e3" for flags.
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-\.?\d", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    top, commands = _parsers()
    if not words or words[0] not in commands:
        top.parse_args(words or ["--help"])
        top.error("the command must come first")
    # A subparser would refuse files that follow an option.
    parser = commands[words[0]]
    args = parser.parse_intermixed_args(words[1:], argparse.Namespace(command=words[0]))
    if args.command == "predict":
        if bool(args.files) == bool(args.start):
            parser.error("give either --start or files to start from")
        if args.start and args.duration is None and args.times is None:
            parser.error("--start needs --duration or --times")
        if args.samples is not None and args.duration is None:
            parser.error("--samples needs --duration")
        if args.start and any(getattr(args, name) is not None for name in READER):
            parser.error("the options for reading files do not apply to --start")
    return args


class _Version(argparse.Action):
    def __call__(self, parser: Any, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"conserve {version('conserve-jax')}")
        parser.exit()


def _parsers() -> tuple[_Parser, dict[str, Any]]:
    firsts = "\n".join(text.splitlines()[0] for text in _EXAMPLES.values())
    top = _Parser(
        prog="conserve",
        description="Find what a system conserves, and fit a model that keeps it.",
        epilog=f"examples:\n{firsts}\n\n`conserve COMMAND --help` lists the options.",
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, usage: str, summary: str) -> Callable:
        return commands.add_parser(
            name,
            help=summary,
            prog=f"conserve {name}",
            usage=f"%(prog)s {usage} [options]",
            description=f"{summary.capitalize()}.",
            epilog=f"examples:\n{_EXAMPLES[name]}",
        ).add_argument

    files = "text, workbooks, NumPy, MATLAB, HDF5, netCDF, Parquet, XYZ; - is stdin"
    discover = command("discover", "FILE...", "find, count and name what is conserved")
    fit = command("fit", "FILE... -o MODEL", "fit a model that keeps it, and save it")
    fit("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    for add in (discover, fit):
        add("files", metavar="FILE", nargs="+", help=files)
        text = "how many invariants there are (default: count them)"
        add("--n-invariants", metavar="N", type=_whole(0), help=text)
        text = "the noise's standard deviation, for all columns or each (default: "
        add("--noise", metavar="SD[,SD...]", type=_noise, help=f"{text}estimate it)")
        text = "the columns are positions: add their velocities (default: if they "
        text += "clearly are)"
        add("--velocities", action=argparse.BooleanOptionalAction, help=text)
        text = "what the columns are (default: guess from their names, and check that)"
        kinds = ["auto", "particles", "grid", "none"]
        add("--structure", choices=kinds, default="auto", help=text)
    text = "also print the best candidate that was rejected, and every note"
    discover("--full", action="store_true", help=text)
    text = "model the dynamics in N coordinates (default: as the data need)"
    fit("--latent-size", metavar="N", type=_whole(1), help=text)
    text = "add N states that were not measured, or as many as help (default: 0)"
    fit(
        "--hidden",
        metavar="N|auto",
        nargs="?",
        const="auto",
        type=_hidden,
        default=0,
        help=text,
    )
    text = "multiplies the training steps (default: 1)"
    fit("--effort", metavar="X", type=_positive, default=1.0, help=text)
    fit("--checkpoint", metavar="FOLDER", help="save training here, and resume from it")

    usage = "MODEL (FILE... | --start STATE --duration T)"
    predict = command("predict", usage, "predict with a saved model, and write a table")
    predict("model", metavar="MODEL", help="a file from `conserve fit`")
    text = "predict each run in these, from its first whole sample and at its times"
    predict("files", metavar="FILE", nargs="*", default=[], help=text)
    text = "start at this state, like 1,0 or x=1,v=0; may be repeated"
    predict("--start", metavar="STATE", action="append", help=text)
    when = commands.choices["predict"].add_mutually_exclusive_group().add_argument
    text = "predict for this long; backwards if negative"
    when("--duration", metavar="T", type=_duration, help=text)
    text = "predict at these times since the start"
    when("--times", metavar="T[,T...]", type=_numbers, help=text)
    text = "how many times span --duration (default: 201)"
    predict("--samples", metavar="N", type=_samples, help=text)
    predict("-o", "--output", metavar="CSV", help="the file to write (default: stdout)")

    for name, parser in commands.choices.items():
        add = parser.add_argument
        what = (
            "the evidence and the invariants" if name == "discover" else "predictions"
        )
        add("--plot", metavar="IMAGE", help=f"draw {what} to a .png, .pdf or .svg file")
        add("--json", action="store_true", help="print the result as JSON")
        text = "has no effect here" if name == "predict" else "seeds the random choices"
        add("--seed", metavar="N", type=_seed, default=0, help=f"{text} (default: 0)")
        add("-q", "--quiet", action="store_true", help="show no notes and no progress")
        add("--traceback", action="store_true", help="show where an error arose")
        group = parser.add_argument_group(
            "reading files",
            "Needed only where the guess is wrong. Give a column by name, or by\n"
            "position from 0. Lines count from 1.",
        )
        for keyword, (metavar, text, settings) in READER.items():
            group.add_argument(flag(keyword), metavar=metavar, help=text, **settings)
    return top, dict(commands.choices)


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
