"""Names that are a tag and a quantity, such as `Run 2: x`, `x Run #2` and `x2`."""

import collections
import re
from collections.abc import Iterator, Sequence

from ._names import fold, is_surely_time, is_time, sounds_like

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
_UNIT = r"(?= ?[(\[][^()\[\]]*[)\]]$|$)"
_BARE_TAGS = (
    re.compile(rf"[(\[](\d+)[)\]]{_UNIT}"),
    re.compile(rf"(?<!\d)(\d+){_UNIT}"),
    re.compile(r"^(\d+)"),
    re.compile(r"^([^\W_]+)[ _.]"),
    re.compile(rf"[ _.]([^\W_]+){_UNIT}"),
)
_PREFIX = re.compile(r"^([^:]+):")

_Split = tuple[str, str]
# For each tag, the quantity in each of its columns; whether a tag says that the groups
# are runs; and whether the names read no better as the states of one run.
_Grouping = tuple[dict[str, dict[int, str]], bool, bool]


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
