"""Damage the tests' files at random: each must give a result or a ValueError, quickly.

It runs on Linux, under a cap on memory. Inputs that break the rule are kept in `--out`.
"""

import argparse
import collections
import io
import itertools
import json
import logging
import multiprocessing
import pathlib
import random
import re
import resource
import runpy
import signal
import sys
import time
import traceback
import warnings
import zipfile

import numpy as np

import conserve

HERE = pathlib.Path(__file__).parent
SECONDS, SPARE_BYTES = 10, 2 << 30
WORDS = [
    *("t", "time", "run", "x", "value", "species", "date", "Run 2: x", "NA", "nan"),
    *("0", "-1", "inf", "-inf", "1e308", "-1e308", "1e-320", "1e999", "9" * 20),
    *("1,5", "1.234,5", "²", "٣", "9" * 5000, "1 " * 3000, "XFD1048576", "A99999999"),
    *("2024-02-30", "01/02/2024", "0001-01-01", "9999-12-31T23:59:59+01:00"),
    *("10:30", "25:00:00", "1:02:03.5", '"', "#", ",", ";", "\t", "\n", " ", ""),
]
VALUES = [0, 1, 2, -1, 0.5, 1e-300, 1e308, 10**6, 10**9, 10**30, "", None, True, [], {}]
OPTIONS = {
    "time": ["t", 0, 1],
    "run": ["run", 0, []],
    "states": ["x", "x,v", [2]],
    "derivatives": ["v"],
    "errors": ["v", []],
    "replicates": ["mean", "keep"],
    "inputs": ["v", 1, "t"],
    "variable": ["species", 1],
    "value": ["value", 2],
    "side_by_side": ["runs", "states"],
    "time_step": [0.1, 1e308],
    "time_format": ["%d/%m/%Y", "%H:%M", "%Y"],
    "backwards": ["split", "sort"],
    "header": [0, 1, 3],
    "skip_lines": [1, [2, 3], "2-4,9-"],
    "missing": [0, "x"],
    "delimiter": [",", "space"],
    "decimal": [",", "."],
}


def tables():
    """The reader's fixtures, by kind."""
    get = lambda name: runpy.run_path(str(HERE / f"test_read_{name}.py"))
    formats, sources, exports = map(get, ("formats", "sources", "exports"))
    made = [make() for make in sources["SOURCES"].values()]
    dated = [x.to_csv(index=False) for x in made if hasattr(x, "to_csv")]
    lattice = 'Lattice="19 0 0 0 19 0 0 0 19" Properties=species:S:1:pos:R:3 time={t}'
    kinds = [
        [*get("text")["SAME"].values(), *dated],
        [path.read_bytes() for path in sorted(HERE.glob("layouts/*"))],
        [x.getvalue() for x in made if isinstance(x, io.BytesIO)],
        [make() for make in formats["SOURCES"].values()],
        [
            formats["xyz"](),
            formats["xyz"](lattice),
            exports["dump"](exports["WRAPPED"]),
        ],
        [x.read_bytes() for x in sorted(HERE.glob("exports/*")) if x.suffix != ".json"],
        [*exports["ABOVE"].values(), exports["ods"]([["t", "x"], [0, 1], [1, 3]])],
    ]
    return [[x.encode() if isinstance(x, str) else x for x in kind] for kind in kinds]


def models():
    """The saved models of every format."""
    paths = sorted(HERE.parent.glob("models/*/*.conserve"))
    return [[path.read_bytes() for path in paths if path.stem != "external"]]


def damage_bytes(raw, rng):
    at, size = rng.randrange(len(raw) + 1), rng.choice([1, 1, 2, 4, 8, 64])
    piece = rng.choice(
        [rng.randbytes(size), bytes(size), b"\xff" * (size - 1) + b"\x7f", b""]
    )
    return raw[:at] if rng.random() < 0.03 else raw[:at] + piece + raw[at + size :]


def damage_text(raw, rng):
    pattern = rng.choice([rb"([^\w.]+)", rb"([,;\t\n])", rb"(\n|(?=<))"])
    parts = re.split(pattern, raw)
    at, other = rng.randrange(len(parts)), rng.choice(parts)
    new = rng.choice([rng.choice(WORDS).encode(), other, parts[at] * 3, b""])
    everywhere = rng.random() < 0.2
    return b"".join(
        new if i == at or (everywhere and part == parts[at]) else part
        for i, part in enumerate(parts)
    )


def damage_json(value, rng):
    def places(x):
        for key in x if isinstance(x, dict) else range(len(x)):
            yield x, key
            if isinstance(x[key], dict | list):
                yield from places(x[key])

    (parent, key), (other, its) = rng.choices(list(places(value)), k=2)
    old = parent[key]
    longer = old * rng.choice([2, 50]) if isinstance(old, list | str) else None
    copy = json.loads(json.dumps(other[its]))
    parent[key] = rng.choice([rng.choice(VALUES), rng.choice(VALUES), copy, longer])
    return json.dumps(value).encode()


def damage_array(array, rng):
    array = np.array(array, ndmin=rng.choice([0, 0, 0, 1, 3]))
    choice = rng.randrange(4)
    if choice == 0:
        array = array.astype(
            rng.choice(["f2", "f4", "i4", "u8", "c8", "U3", "?", ">f8"])
        )
    elif choice == 1 and array.ndim and array.size:
        size = rng.choice([0, 1, 2, 50])
        axis = rng.randrange(array.ndim)
        array = np.take(array, range(size), axis, mode="wrap")
    elif array.size:
        where = rng.randrange(array.size) if choice == 2 else slice(None)
        array.flat[where] = rng.choice([0, 1, -1, 2**31 - 1, 1e-300, 1e300, np.nan])
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def damage(raw, rng):
    """Archives and arrays are changed inside, or their checksums would catch it all."""
    try:
        if raw.startswith(b"PK") and rng.random() < 0.95:
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                members = {name: archive.read(name) for name in archive.namelist()}
            main = [k for k in members if k.endswith((".json", "sheet2.xml"))]
            name = rng.choice(rng.choice([main, []]) or list(members))
            members[name] = damage(members[name], rng)
            with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
                for name, content in members.items():
                    archive.writestr(zipfile.ZipInfo(name), content)
            return file.getvalue()
        if raw.startswith(b"\x93NUMPY") and rng.random() < 0.7:
            return damage_array(np.load(io.BytesIO(raw)), rng)
        if raw.startswith(b"{"):
            return damage_json(json.loads(raw), rng)
    except Exception:
        pass  # It is too damaged already to be changed in its own terms.
    textual = b"\0" not in raw[12:] or raw.startswith(b"\x93NUMPY")
    return (damage_text if textual and rng.random() < 0.9 else damage_bytes)(raw, rng)


def case(fixtures, seed):
    """The bytes of a file, and options to read it with."""
    rng = random.Random(seed)
    raw = rng.choice(rng.choice(fixtures))
    with warnings.catch_warnings(action="ignore"):
        for _ in range(rng.choice([1, 1, 2, 4])):
            raw = damage(raw, rng)
    names = rng.sample(list(OPTIONS), rng.choice([0, 0, 0, 1, 2]))
    return raw, {name: rng.choice(OPTIONS[name]) for name in names}


def read(path, options):
    data = conserve.read_trajectories(path, **options)
    assert all(np.isfinite(ts).all() and np.all(ts[1:] >= ts[:-1]) for ts in data.ts)
    assert not any(np.isinf(ys).any() for ys in data.ys)


def load(path, options):
    model = conserve.load(path)
    with np.errstate(all="ignore"):  # A coefficient may be 1e300, or zero.
        str(model)


TARGETS = {"read": (tables, read), "load": (models, load)}


def outcome(function, path, options):
    """A result, a refusal, or else where and how the rule was broken."""
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            function(path, options)
    except Exception as error:
        # These only put the name of the file or the sheet in front.
        while isinstance(error.__context__, ValueError) and str(error).endswith(
            f": {error.__context__}"
        ):
            error = error.__context__
        frames = traceback.extract_tb(error.__traceback__)
        ours = [f for f in frames if f.filename.startswith(conserve.__path__[0])]
        last = (ours or frames)[-1]
        # A ValueError of another library names neither the cause nor the remedy.
        meant = isinstance(error, ValueError) and last.line.startswith("raise")
        if meant and "\n" not in str(error):
            return "refusal"
        place = f"{pathlib.Path(last.filename).name}:{last.lineno}"
        return f"{place}: {type(error).__name__}: {str(error)[:80]!r}"
    return "result"


def work(function, fixtures, first, path, pipe):
    """Report the outcome of each case from `first` on, until this process is ended."""
    path.write_bytes(fixtures[0][0])
    function(path, {})
    used = int(pathlib.Path("/proc/self/statm").read_text().split()[0])
    cap = used * resource.getpagesize() + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    for seed in itertools.count(first):
        raw, options = case(fixtures, seed)
        path.write_bytes(raw)
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        start = time.process_time()
        pipe.send((outcome(function, path, options), time.process_time() - start))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--first", type=int, default=0, help="the first case's seed")
    parser.add_argument("--out", type=pathlib.Path, default="results/fuzz")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    logging.disable()
    make, function = TARGETS[given.target]
    fixtures, context = make(), multiprocessing.get_context("fork")
    counts, slowest, worker = collections.Counter(), 0.0, None
    end, path = time.monotonic() + 60 * given.minutes, given.out / given.target
    for seed in itertools.count(given.first):
        if worker is None:
            pipe, sender = context.Pipe(False)
            arguments = function, fixtures, seed, path, sender
            worker = context.Process(target=work, args=arguments, daemon=True)
            worker.start()
            sender.close()
        try:
            result, seconds = pipe.recv()
            slowest = max(slowest, seconds)
        except EOFError:
            worker.join()
            late = worker.exitcode == -signal.SIGPROF
            result = f"{seed}: " + ("too slow" if late else f"exit {worker.exitcode}")
            worker = None
        if result not in ("result", "refusal"):
            where, _, how = result.partition(": ")
            result = f"{where}: {how.partition(':')[0]}"
            if result not in counts:
                raw, options = case(fixtures, seed)
                (given.out / f"{given.target}-{seed}").write_bytes(raw)
                print(f"case {seed}, {options}: {where}: {how}", flush=True)
        counts[result] += 1
        if time.monotonic() > end:
            break
    print(f"{dict(counts)}; the slowest took {slowest:.1f} s.")
    return not {*counts} <= {"result", "refusal"}


if __name__ == "__main__":
    sys.exit(main())
