"""What one run is given, apart from its method."""

import dataclasses

import systems


@dataclasses.dataclass(frozen=True)
class Settings:
    """The data and budget of one run. The defaults are the paper's.

    Attributes:
        system: A name in `systems.SYSTEMS`.
        seed: Seeds the training data, the test data and the method's key.
        noise: The standard deviation of the noise on states and derivatives.
        derivatives: Whether derivatives are observed.
        n_runs: Training trajectories, if not the system's own number.
        n_times: Samples in each, if not the system's own number.
        n_invariants: How many invariants the paper's recipe learns.
        quick: Whether methods should cut their training short.
    """

    system: str
    seed: int
    noise: float = 0.01
    derivatives: bool = True
    n_runs: int | None = None
    n_times: int | None = None
    n_invariants: int = 1
    quick: bool = False

    @property
    def truth(self) -> systems.System:
        """The system itself. A method that reads it must say so in its name."""
        system = systems.SYSTEMS[self.system]
        return dataclasses.replace(
            system,
            n_runs=self.n_runs or system.n_runs,
            n_times=self.n_times or system.n_times,
        )

    @property
    def case(self) -> str:
        """The system, and how the data departs from the paper's: a table's row."""
        changes = [
            f"{field.name}={getattr(self, field.name)}"
            for field in dataclasses.fields(self)
            if field.name not in ("system", "seed", "quick")
            and getattr(self, field.name) != field.default
        ]
        return ", ".join([self.system, *changes])
