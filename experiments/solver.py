"""`python -m experiments.solver` runs `experiments.suites.solver`."""

from .suites.solver import main

if __name__ == "__main__":
    main()
