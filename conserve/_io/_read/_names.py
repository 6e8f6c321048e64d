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
_CONDITION = re.compile(
    r"(?:simulation|preequilibration)? ?(?:condition|treatment)(?: ?id)?|rep"
)
_VARIABLE = re.compile(
    r"(?:var|variable|quantity|channel|observable|species|signal|parameter|measure"
    r"|metric|analyte|compound|metabolite)(?: ?(?:id|name))?"
)
_KEY = re.compile(r"name|key|measurement|sensor|state|tag|field|type|component")
_VALUE = re.compile(r"values?|val|measurement|reading|result|wert|valeur|valor")
_AMOUNT = re.compile(r"conc|concentration|counts?|amount|abundance|population|mean")
_UNCERTAINTY = re.compile(
    r"sd|se|sem|std(?: ?(?:dev|err))?|sigma|err|error|uncertainty|noise.*"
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
    if not _TIME.fullmatch(stem(name)):
        return False
    # "T (K)" is a temperature, and "Tempo (m/s)" a speed.
    unit = re.search(r"[\[(](.*)[\])]\s*$", name)
    if unit is None or re.fullmatch(_TIME_UNIT, unit[1].strip().casefold()):
        return True
    return not (may_be_temperature(name) or (is_homonym(name) and is_unit(unit[1])))


def is_homonym(name: str) -> bool:
    """Whether a word for time in one language is a quantity in another."""
    return stem(name) in ("tempo", "temps")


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


def is_condition(name: str) -> bool:
    return bool(_CONDITION.fullmatch(stem(name)))


def is_variable(name: str) -> bool:
    return bool(_VARIABLE.fullmatch(stem(name)))


def may_be_variable(name: str) -> bool:
    return bool(_KEY.fullmatch(stem(name)))


def is_value_name(name: str) -> bool:
    return bool(_VALUE.fullmatch(stem(name)))


def may_be_value(name: str) -> bool:
    return bool(_AMOUNT.fullmatch(stem(name)))


def is_uncertainty(name: str) -> bool:
    return bool(_UNCERTAINTY.fullmatch(stem(name)))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell.strip()))
