import collections
import pathlib
import runpy

import pytest

FUZZ = runpy.run_path(str(pathlib.Path(__file__).with_name("fuzz.py")))


@pytest.mark.parametrize(("target", "cases"), [("read", 400), ("load", 60)])
def test_a_damaged_file_gives_a_result_or_a_refusal(target, cases, tmp_path):
    make, function = FUZZ["TARGETS"][target]
    fixtures, outcomes = make(), collections.Counter()
    for seed in range(cases):
        raw, options = FUZZ["case"](fixtures, seed)
        (tmp_path / "file").write_bytes(raw)
        outcomes[FUZZ["outcome"](function, tmp_path / "file", options)] += 1
    assert set(outcomes) == {"result", "refusal"}
