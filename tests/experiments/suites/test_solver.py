import pytest

from experiments.suites import solver


def test_the_projected_solver_meets_its_drift_target_over_1e5_steps():
    problem = solver.PROBLEMS["unit quaternion"]
    assert solver.drift(problem, "float64", True, 100_000) < 1e-12
    assert solver.drift(problem, "float64", False, 100_000) > 1e-9


def test_the_symplectic_baseline_is_of_second_order_and_is_plotted(x64, tmp_path):
    points = [solver.symplectic(1, steps) for steps in (1000, 2000)]
    assert points[0].position / points[1].position == pytest.approx(4, rel=0.02)
    points.append(solver.runge_kutta("plain", 1, 1e-9))
    assert points[-1].position < 1e-6
    solver.plot(points, 1, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
