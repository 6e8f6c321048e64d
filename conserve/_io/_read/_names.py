"""What the name of a column says about its role, and its run (`Run 2: x`, `x2`)."""

import collections
import functools
import re
from collections.abc import Iterator, Sequence
from unicodedata import normalize

_TIME_UNIT = (
    r"[mnuμ]?s|(?:milli|micro|nano|m|u)?sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d"
    r"|days?|yrs?|years?"
)
ERROR = r"sd|se|sem|std|std? ?(?:dev|err)|standard (?:deviation|error)|sigma|σ"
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
    "ancillary": r"sub ?frame|qc .*|.* qc|time (?:bnds|bounds)\d|.*stamp|.* seq"
    r"|.* elapsed|decimal (?:date|year)",
    # Two names: a part of a time, and the part that it carries into.
    "carry": r"month year|day month|minutes? hours?|sec(?:ond)?s? min(?:ute)?s?"
    r"|n(?:ano)?secs? secs?",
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
_CAMEL = r"(?=(?-i:[A-Z]))"
# Only early letters count runs, since "sim_x" and "traj_e" are quantities.
_LETTER = r"(?<=[ _#])(?-i:[A-H])|(?:(?<=run[ _])|(?<=trial[ _]))[a-h]"
_END = rf"(?:(?![^\W_])|(?<=\d){_CAMEL})"
_NUMBERED = rf"[ _.-]*(?:(?:no|nr)\.? ?|# ?)?(\d+|{_LETTER}){_END}"
_START = rf"(?:(?<![^\W_])|(?<=(?-i:[a-z])){_CAMEL})"
_RUN_TAG = re.compile(
    rf"{_START}(?:run|trial|traj|trajectory|exp|experiment|rep|replicate|episode"
    rf"|rollout|sim|simulation|data ?set|lauf|versuch|messung|essai){_NUMBERED}",
    re.IGNORECASE,
)
# These number runs as often as they number the bodies or the probes of one run.
_VAGUE_TAG = re.compile(
    rf"{_START}(?:track|series|sample|test|set|take|#){_NUMBERED}", re.IGNORECASE
)
_LAST = r"(?= ?[(\[][^()\[\]]*[)\]]$|$)"
_BARE_TAGS = (
    re.compile(rf"[(\[](\d+)[)\]]{_LAST}"),
    re.compile(rf"(?<!\d)(\d+){_LAST}"),
    re.compile(r"^(\d+)"),
    re.compile(r"^([^\W_]+)[ _.]"),
    re.compile(rf"[ _.]([^\W_]+){_LAST}"),
)
_PREFIX = re.compile(r"^([^:]+):")

_Split = tuple[str, str]
# For each tag, the quantity in each of its columns; whether a tag says that the groups
# are runs; and whether the names read no better as the states of one run.
_Grouping = tuple[dict[str, dict[int, str]], bool, bool]


def fold(name: str) -> str:
    """The name, whatever its letter case and spaces."""
    return "".join(name.casefold().split())


@functools.lru_cache
def stem(name: str) -> str:
    """The name in lower-case words, without its unit."""
    name = re.sub(r"±|\+/-|\bs\.d\.", " sd ", normalize("NFKC", name)).strip()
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


def is_run_tag(cell: str) -> bool:
    return bool(_RUN_TAG.fullmatch(cell.strip()))


def is_tag(cell: str) -> bool:
    return is_run_tag(cell) or bool(_VAGUE_TAG.fullmatch(cell.strip()))


def groupings(names: list[str], captions: Sequence[list[str]]) -> Iterator[_Grouping]:
    """Each way to read the names as groups, the most explicit first."""
    for splits, vague in _splits(names, captions):
        # A lone clock serves all groups, though it may bear the first one's number.
        clocks = [j for j, (_, x) in enumerate(splits) if is_surely_time(x)]
        if len(clocks) == 1 and splits[j := clocks[0]][0] and names[j][:1].isdigit():
            splits[j], vague = ("", names[j]), True
        groups = collections.defaultdict(dict)
        for j, (tag, quantity) in enumerate(splits):
            if tag:
                groups[tag][j] = quantity
        says_run = any(map(is_run_tag, groups))
        kinds = [{*map(fold, group.values())} for group in groups.values()]
        # The first group may have no tag, as in "t, x, t 2, x 2".
        first = {j: x for j, x in enumerate(names) if not splits[j][0] and x}
        first = {j: x for j, x in first.items() if fold(x) in kinds[0]} if kinds else {}
        if first and len(first) == len(kinds[0]):
            tag = "0" if any(short_tag(tag) == "1" for tag in groups) else "1"
            groups, kinds = {tag: first, **groups}, [kinds[0], *kinds]
        distinct = [*map(len, kinds)] == [*map(len, groups.values())]
        of_errors = any(sounds_like(tag, "error") for tag in groups) and not says_run
        if len(groups) > 1 and distinct and not (of_errors and first):
            shared = set.intersection(*kinds)
            if shared and (says_run or all(kind == shared for kind in kinds)):
                yield dict(groups), says_run, vague


def run_ends(names: list[str]) -> list[int]:
    """The widths that a row has once the runs to its right have ended."""
    for groups, says_run, vague in groupings(names, []):
        clocked = any(is_time(x) for group in groups.values() for x in group.values())
        if says_run or vague or clocked:
            return [max(group) + 1 for group in groups.values()]
    return []


def short_tag(tag: str) -> str:
    """The tag as a run's label: "2" for "Run #2"."""
    match = _RUN_TAG.fullmatch(tag)
    return match[1] if match else tag


def _splits(
    names: list[str], captions: Sequence[list[str]]
) -> Iterator[tuple[list[_Split], bool]]:
    for row in captions:
        row = (row + [""] * len(names))[: len(names)]
        # Either row may hold the tags.
        swap = any(map(is_run_tag, names))
        tags, quantities = (names, row) if swap else (row, names)
        repeated = len({*filter(None, names)}) < len([*filter(None, names)])
        if repeated or any(map(is_run_tag, tags)):
            yield _two_rows(tags, quantities), True
    yield [_cut(_PREFIX, name, 1) for name in names], False
    for pattern in (_RUN_TAG, _VAGUE_TAG):
        yield [_cut(pattern, name, 0) for name in names], True
    yield _repeats(names), True
    for pattern in _BARE_TAGS:
        yield [_cut(pattern, name, 1) for name in names], False


def _cut(pattern: re.Pattern[str], name: str, part: int) -> _Split:
    match = pattern.search(name)
    if match is None:
        return "", name
    left, right = name[: match.start()], name[match.end() :]
    if left.endswith(("(", "[")) and right.startswith((")", "]")):
        left, right = left[:-1], right[1:]
    rest = f"{left.rstrip(' _:.,|/-')} {right.lstrip(' _:.,|/-')}".strip()
    if not rest or rest[0] in "([":
        rest = f"value {rest}".strip()
    return match[part].strip(), rest


def _two_rows(tags: list[str], quantities: list[str]) -> list[_Split]:
    """A merged cell is saved as its text and then blanks, in whichever row it is."""
    splits, tag, quantity = [], "", ""
    for above, below in zip(tags, quantities, strict=True):
        tag, quantity = above or tag, below or quantity
        splits.append((tag if (above or below) and quantity else "", quantity))
    # A quantity that comes once, as a shared clock does, belongs to no group.
    counts = collections.Counter(quantity for tag, quantity in splits if tag)
    return [(tag if counts[quantity] > 1 else "", quantity) for tag, quantity in splits]


def _repeats(names: list[str]) -> list[_Split]:
    """The k-th column of a name belongs to group k. pandas marks it with ".k"."""
    known = set(names)
    bare = [re.sub(r"^(\D.*)\.\d+$", r"\1", name) for name in names]
    plain = [a if a in known else b for a, b in zip(bare, names, strict=True)]
    total, seen, splits = collections.Counter(plain), collections.Counter(), []
    for name in plain:
        seen[name] += 1
        splits.append((str(seen[name]) if name and total[name] > 1 else "", name))
    return splits
