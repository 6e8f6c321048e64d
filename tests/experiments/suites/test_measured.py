from experiments.suites import measured


def test_measured_data_print_their_discovery(data_dir):
    assert "An energy that loses" in measured.discovery(data_dir / "pendulum.csv")
