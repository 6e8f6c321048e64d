"""What the name of a column says about it."""

import functools
import re
import unicodedata

_TIME_UNIT = (
    r"[mnuμ]?s|(?:milli|micro|nano|m|u)?sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d"
    r"|days?|yrs?|years?"
)
ERROR = r"s ?d|se|s ?e ?m|std? ?(?:dev|err)|std|standard (?:deviation|error)|sigma|σ"
ERROR += r"|err|errors?|unc|uncert(?:ainty)?|fehler|unsicherheit|incertitude"
# Each is matched to a name's `stem`. Those that begin "maybe" need the values' support.
_KINDS = {
    "time": r"(?:(?:elapsed|unix|epoch|posix|rel|relative|sim|simulation|utc|gps|local)"
    r" ?)?(?:t|times?|\d+ time|time ?stamps?|date ?time|date|datum|zeit|uhrzeit|temps"
    r"|tiempo|tempo|tijd|tid|czas|время|时间|時間|elapsed|seconds)"
    rf"(?: (?:in )?(?:{_TIME_UNIT}|utc))?",
    "maybe time": r"ts|epoch|secs?|second|ms|millis|minutes?|hours?|days?|years?"
    r"|x value|m?jd(?: ?(?:tdb|tt|ut))?",
    # A word for time in one language, and a quantity in another.
    "homonym": r"tempo|temps",
    "counter": r"#|index|idx|row|id|no|nr|(?:time ?)?step|frame|sample|iter|iteration"
    r"|tick|(?:sample|frame|step|row|line|scan|record|reading|point|packet|sequence)"
    r" ?(?:no|nr|num|number|index|idx|count|counter)",
    "maybe counter": r"[nijk]|num|number|count|counter|seq|sequence|scan|record|point",
    "run": r"(?:runs?|traj|trajectory|trial|experiment|series|track|episode|rollout"
    r"|simulation|replicate|lauf|versuch)"
    r"(?: ?(?:id|no|nr|number|index|idx|name|label))?",
    "maybe run": r"(?:\w+ )?id|labels?|name|group|subject|particle|batch|case|sim|exp"
    r"|sample|orbit",
    "condition": r"(?:simulation|preequilibration)? ?(?:condition|treatment)(?: ?id)?"
    r"|rep",
    "variable": r"(?:var|variable|quantity|channel|observable|species|signal|parameter"
    r"|measure|metric|analyte|compound|metabolite)(?: ?(?:id|name))?",
    "maybe variable": r"name|key|measurement|sensor|state|tag|field|type|component",
    "value": r"values?|val|measurement|reading|result|wert|valeur|valor",
    "maybe value": r"conc|concentration|counts?|amount|abundance|population|mean",
    "error": ERROR,
    "maybe error": r"se|sigma|σ|noise.*",
    "probability": r"(?:.* )?(?:likelihood|confidence|visibility)",
    "ancillary": r"sub ?frame|qc .*|.* qc|time (?:bnds|bounds)\d"
    r"|.*(?:stamp| elapsed| seq)",
    "vector": r"[qpr]|(?:pos|vel|mom)\w*",
}
_SYMBOL = (
    r"(?:[kMGcdmuµμnph]?(?:m|s|g|N|J|W|V|A|K|Pa|Hz|mol|M|L|l|rad|T|F|C|eV|Ω|bar)"
    rf"|{_TIME_UNIT}|deg(?:ree)?s?|deg ?[CF]|°[CF]?|radians?|met(?:er|re)s?|rpm"
    r"|(?i:second|volt|ampere|watt)s?|ft|in|au|AU|px|ppm|Nm|counts?|%|1)"
    r"(?:\^?-?\d|[²³]|⁻[¹²³])?"
)
_UNIT = re.compile(
    rf"[\[(].*[\])]|{_SYMBOL}(?:\s*[/*·. ]\s*{_SYMBOL})*|[-–—#]*|a\.u\."
    r"|(?i:units?|id|sequence)"
)


def fold(name: str) -> str:
    """The name, whatever its letter case and spaces."""
    return "".join(name.casefold().split())


@functools.lru_cache
def stem(name: str) -> str:
    """The name in lower-case words, without its unit."""
    name = unicodedata.normalize("NFKC", name).strip()
    name = re.sub(rf"(?i)±|\+/-|[\[(](?!σ|sigma)(?:{ERROR})[\])]", " sd", name)
    name = re.sub(rf"\s*(?:[\[(].*[\])]|/\s*(?:{_TIME_UNIT}))$", "", name)
    return re.sub(r"[\W_]+", " ", name.casefold()).strip() or name


def sounds_like(name: str, *kinds: str) -> bool:
    return any(re.fullmatch(_KINDS[kind], stem(name)) for kind in kinds)


def is_time(name: str) -> bool:
    if not sounds_like(name, "time"):
        return False
    # "T (K)" is a temperature, and "Tempo (m/s)" a speed.
    unit = re.search(r"[\[(](.*)[\])]\s*$", name)
    if unit is None or re.fullmatch(_TIME_UNIT, unit[1].strip().casefold()):
        return True
    is_quantity = sounds_like(name, "homonym") and is_unit(unit[1])
    return not (_is_capital_t(name) or is_quantity)


def is_surely_time(name: str) -> bool:
    """Whether it names a time, and cannot be a temperature."""
    return is_time(name) and not _is_capital_t(name)


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell.strip()))


def _is_capital_t(name: str) -> bool:
    return stem(name) == "t" and name.startswith("T")
