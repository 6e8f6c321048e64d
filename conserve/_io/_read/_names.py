"""What the name of a column says about it."""

import re

_TIME_UNIT = (
    r"[mnuμ]?s|(?:milli|micro|nano|m|u)?sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d"
    r"|days?|yrs?|years?"
)
_TIME = re.compile(
    r"(?:(?:elapsed|unix|epoch|posix|rel|relative|sim|simulation|utc|gps|local) ?)?"
    r"(?:t|times?|time ?stamps?|date ?time|date|datum|zeit|uhrzeit|temps|tiempo|tempo"
    rf"|tijd|tid|czas|время|时间|時間|elapsed|seconds)"
    rf"(?: (?:in )?(?:{_TIME_UNIT}|utc))?"
)
_COUNTER = re.compile(
    r"#|index|idx|row|id|no|nr|(?:time ?)?step|frame|sample|iter|iteration|tick"
)
_CALENDAR = re.compile(r"ts|epoch|secs?|ms|millis|minutes?|hours?|days?|years?|m?jd")
_RUN = re.compile(
    r"(?:runs?|traj|trajectory|trial|experiment|series|track|episode|rollout"
    r"|simulation|replicate|lauf|versuch)"
    r"(?: ?(?:id|no|nr|number|index|idx|name|label))?"
)
_GROUP = re.compile(
    r"(?:\w+ )?id|labels?|name|group|subject|particle|batch|case|sim|exp|sample|orbit"
)
_SYMBOL = (
    r"(?:[kMGcdmuµμnph]?(?:m|s|g|N|J|W|V|A|K|Pa|Hz|mol|M|L|l|rad|T|F|C|eV|Ω|bar)"
    rf"|{_TIME_UNIT}|deg(?:ree)?s?|deg ?[CF]|°[CF]?|radians?|met(?:er|re)s?|volts?|rpm"
    r"|ft|in|au|AU|px|ppm|Nm|counts?|%|1)(?:\^?-?\d|[²³]|⁻[¹²³])?"
)
_UNIT = re.compile(
    rf"[\[(].*[\])]|{_SYMBOL}(?:\s*[/*·. ]\s*{_SYMBOL})*|[-–—#]*|a\.u\.|(?i:units?|id)"
)


def fold(name: str) -> str:
    """The name, whatever its letter case and spaces."""
    return "".join(name.casefold().split())


def stem(name: str) -> str:
    """The name in lower-case words, without its unit."""
    name = re.sub(rf"\s*(?:[\[(].*[\])]|/\s*(?:{_TIME_UNIT}))$", "", name.strip())
    return re.sub(r"[\W_]+", " ", name.casefold()).strip() or name


def is_time(name: str) -> bool:
    # "T (K)" is a temperature.
    unit = re.fullmatch(r"\s*T\s*[\[(]\s*(.*?)\s*[\])]\s*", name)
    if unit and not re.fullmatch(_TIME_UNIT, unit[1].casefold()):
        return False
    return bool(_TIME.fullmatch(stem(name)))


def may_be_temperature(name: str) -> bool:
    return stem(name) == "t" and name.startswith("T")


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(stem(name)))


def may_be_time(name: str) -> bool:
    return bool(_CALENDAR.fullmatch(stem(name)))


def is_run(name: str) -> bool:
    return bool(_RUN.fullmatch(stem(name)))


def may_be_run(name: str) -> bool:
    return bool(_GROUP.fullmatch(stem(name)))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell.strip()))
