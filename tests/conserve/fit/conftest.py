import dataclasses

import numpy as np
import pytest

import systems


@pytest.fixture
def kinked():
    """No formula fits this field, so a network is trained."""
    spring = systems.SYSTEMS["spring"]
    field = lambda y: spring.field(y) - 0.5 * np.abs(y[..., ::-1]) * y
    return dataclasses.replace(
        spring, field=field, n_runs=8, n_times=17, duration=2.0, horizon=20.0
    )
