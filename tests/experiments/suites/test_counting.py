from experiments.suites import counting


def test_a_trial_reports_the_count_the_misfit_and_the_formula():
    outcome = counting.trial("spring", 7, 0.01, None)
    assert outcome.excess == 0 and outcome.misfit["energy"] < 1e-5
    assert outcome.formulas == ["p**2 + q**2"]
    assert "| all    | 1 " in counting.by_system({"spring": [outcome]})


def test_each_kind_of_outcome_is_tallied_once():
    kinds = [(0, True), (-1, False), (-1, False), (-1, True), (1, True)]
    outcomes = [counting.Outcome(*kind, {}, [], 0.0) for kind in kinds]
    assert counting.tally(outcomes) == ["1", "2", "1", "1"]
