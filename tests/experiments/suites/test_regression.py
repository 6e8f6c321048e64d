import json

from experiments.suites import regression


def outcome(count, error):
    return {"cpu_seconds": 1, "answer": {"count": count}, "errors": {"energy": error}}


def test_another_answer_or_error_is_a_change_but_rounding_error_is_not():
    assert regression.changes(outcome(1, 1e-3), outcome(1, 1.2e-3)) == []
    assert regression.changes(outcome(1, 1e-16), outcome(1, 1e-13)) == []
    assert regression.changes(outcome(1, 1e-3), outcome(2, 1e-2)) == [
        "count: 1 → 2",
        "error of energy: 0.001 → 0.01",
    ]


def test_every_case_was_recorded():
    cases = {f"{s} {c}" for s, (_, names) in regression.SUITES.items() for c in names}
    assert set(json.loads(regression.RECORD.read_text())) == cases
