import pkgutil

import pytest

from experiments.suites import ablation


@pytest.mark.parametrize("part", list(ablation.PARTS)[1:])
def test_every_ablation_replaces_something_that_exists(part):
    with ablation.patched(ablation.PARTS[part]):
        for name, value in ablation.PARTS[part].items():
            assert pkgutil.resolve_name(f"conserve.{name}") is value
