"""The interval between samples, as the settings above a table state it."""

import itertools
import re
from typing import NamedTuple

from ._context import shorten

_NUMBER = r"[+-]?\d+(?:[.,]\d*)?(?:e[+-]?\d+)?"
_UNIT = r"([kMGmuµμn]?)(?:(hz|fps|sa?/s|sps)|s|secs?|seconds?)\b"
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "n": 1e-9, "": 1.0}
_SETTING = re.compile(
    r"(?:^|[\t,;] *)(?:(?P<sure>(?:(?:capture|export) )?(?:sampl\w+|frame|data|scan)"
    r" ?(?:rate|freq\w*)|fps|sampl\w+ ?(?:interval|period)|delta x|(?:x ?)?increment)"
    # These may as well belong to a drive, or to a solver that saves only some steps.
    r"|frequency|rate|fs|dt|delta t|time ?step|interval)"
    r" *(?:[(\[](?P<bracket>[^)\]]*)[)\]])?[\s:=]+"
    rf"(?P<values>{_NUMBER}(?:\t+{_NUMBER})*)(?P<unit> ?[^\s,;]+|\t{_UNIT})?",
    re.IGNORECASE,
)
_START = re.compile(rf"^(?:start|x0)\t({_NUMBER})(?:\t|$)", re.I | re.M)


class Sampling(NamedTuple):
    """`step` is used if the setting is `sure`, and is only offered otherwise."""

    step: float
    start: float
    text: str
    sure: bool


def stated_sampling(rows: list[list[str]], comments: list[str]) -> Sampling | None:
    """A setting's value may follow its name, or stand below it."""
    below = [zip(*pair, strict=False) for pair in itertools.pairwise(rows)]
    lines = ["\t".join(cells) for cells in itertools.chain(rows, *below)]
    found = [x for line in lines for x in _samplings(line)]
    found += [x for line in comments for x in _samplings(line) if x.sure]
    found = [x for x in found if x.sure] or found
    if not found:
        return None
    start = _START.search("\n".join(lines))
    return found[0]._replace(
        start=float(start[1].replace(",", ".")) if start else 0.0,
        sure=found[0].sure and len({x.step for x in found}) == 1,
    )


def _samplings(line: str) -> list[Sampling]:
    found = []
    for match in _SETTING.finditer(line.replace("_", " ")):
        text = " ".join(match[0].strip(",;").split())
        unit = (match["unit"] or match["bracket"] or "").strip()
        known = re.fullmatch(_UNIT, unit, re.IGNORECASE)
        is_rate = known[2] if known else re.search(r"(?i)rate|freq|fp?s", text)
        for cell in match["values"].split():
            value = float(cell.replace(",", "."))
            value *= _PREFIXES.get(known[1], 1e-6) if known else 1
            grouped = re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell)
            sure = bool(match["sure"] and (known or not unit) and not grouped)
            if not 1e-100 < value < 1e100:
                return []
            found.append(
                Sampling(1 / value if is_rate else value, 0.0, shorten(text), sure)
            )
    return found
