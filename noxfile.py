"""Tasks. Each makes its own environment; arguments after `--` are passed on."""

import pathlib
import tempfile

import nox

nox.options.sessions = ["lint", "typecheck", "tests"]
nox.options.reuse_existing_virtualenvs = True

PROJECT = nox.project.load_toml("pyproject.toml")["project"]


def _install(session: nox.Session, *extras: str) -> None:
    session.install("-e", f".[{','.join(extras)}]" if extras else ".")


def _test(session: nox.Session, *flags: str) -> None:
    # The workers already fill the cores.
    one_thread = {"OPENBLAS_NUM_THREADS": "1"}
    arguments = session.posargs or ["-n", "auto", "--maxprocesses=4", "--dist=loadfile"]
    session.run("pytest", *flags, *arguments, env=one_thread)


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests, and the examples in the docs."""
    _install(session, "test", "experiments")
    _test(session)


@nox.session
def thorough(session: nox.Session) -> None:
    """Run the slow tests too, fully compiled, with every shape checked."""
    _install(session, "test", "experiments")
    _test(session, "--thorough")


@nox.session
def oldest(session: nox.Session) -> None:
    """Run the tests with the oldest dependencies that the package allows."""
    pins = [name.replace(">=", "==") for name in PROJECT["dependencies"]]
    session.install("-e", ".[test,experiments]", *pins)
    _test(session)


@nox.session
def fuzz(session: nox.Session) -> None:
    """Give damaged files to `read_trajectories` and `load`, for five minutes each."""
    _install(session, "test")
    for target in ("read", "load"):
        session.run("python", "tests/conserve/io/fuzz.py", target, *session.posargs)


@nox.session
def lint(session: nox.Session) -> None:
    """Check style and format."""
    session.install("ruff==0.17.8")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def typecheck(session: nox.Session) -> None:
    """Check the source's types."""
    _install(session, "experiments", "excel")
    session.install("pyright[nodejs]==1.1.414")
    # Only their types are read. PyTorch's dependencies include gigabytes of CUDA.
    torch = PROJECT["optional-dependencies"]["benchmark"]
    session.install("--no-deps", "--no-compile", *torch)
    session.run("pyright")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual into site/."""
    session.install(*PROJECT["optional-dependencies"]["docs"])
    session.run("mkdocs", "build", "--strict", *session.posargs)


@nox.session
def pictures(session: nox.Session) -> None:
    """Draw the pictures of the README and the gallery again."""
    _install(session)
    session.run("python", "docs/pictures.py", *session.posargs)


@nox.session
def wheel(session: nox.Session) -> None:
    """Build the wheel, and use it from outside the checkout."""
    session.install("build")
    folder = pathlib.Path(session.create_tmp())
    session.run("python", "-m", "build", "--wheel", "--outdir", str(folder))
    built = max(folder.glob("*.whl"), key=lambda path: path.stat().st_mtime)
    session.install(str(built))
    session.install("--force-reinstall", "--no-deps", str(built))
    script = pathlib.Path("examples/quickstart.py").resolve()
    with tempfile.TemporaryDirectory() as outside, session.chdir(outside):
        session.run("python", "-I", str(script))
        session.run("conserve", "discover", "runs.csv")


@nox.session
def reproduce(session: nox.Session) -> None:
    """Print the paper's tables, and draw its figures, in results/."""
    _install(session, "experiments")
    session.run("python", "-m", "experiments.reproduce", *session.posargs)


@nox.session
def regression(session: nox.Session) -> None:
    """Print where a sample of every suite differs from the last release."""
    _install(session)
    session.run("python", "-m", "experiments.suites.regression", *session.posargs)


@nox.session
def counting(session: nox.Session) -> None:
    """Print how well `discover` counts and names invariants."""
    _install(session)
    session.run("python", "-m", "experiments.suites.counting", *session.posargs)


@nox.session
def wider(session: nox.Session) -> None:
    """Print what `discover` finds in less tidy systems and in reaction networks."""
    _install(session)
    session.run("python", "-m", "experiments.suites.wider", *session.posargs)


@nox.session
def generated(session: nox.Session) -> None:
    """Print how often `discover` is right on random systems."""
    _install(session)
    session.run("python", "-m", "experiments.suites.generated", *session.posargs)


@nox.session
def ablation(session: nox.Session) -> None:
    """Print what each part of the default `fit` is worth."""
    _install(session)
    session.run("python", "-m", "experiments.suites.ablation", *session.posargs)


@nox.session
def measured(session: nox.Session) -> None:
    """Print the results on the measured data in CONSERVE_DATA_DIR."""
    _install(session)
    session.run("python", "-m", "experiments.suites.measured", *session.posargs)


@nox.session
def coverage(session: nox.Session) -> None:
    """Print how often the 90 % intervals hold the truth."""
    _install(session)
    session.run("python", "-m", "experiments.suites.coverage", *session.posargs)


@nox.session
def recordings(session: nox.Session) -> None:
    """Print the laws and forecasts of the recordings in CONSERVE_DATA_DIR."""
    _install(session, "experiments")
    session.run("python", "-m", "experiments.suites.recordings", *session.posargs)


@nox.session
def odebench(session: nox.Session) -> None:
    """Print the scores on ODEBench, beside PySINDy."""
    _install(session, "experiments")
    session.run("python", "-m", "experiments.suites.odebench", *session.posargs)


@nox.session
def driven(session: nox.Session) -> None:
    """Print the errors on systems with inputs, beside PySINDy."""
    _install(session, "experiments")
    session.run("python", "-m", "experiments.suites.driven", *session.posargs)


@nox.session
def instruments(session: nox.Session) -> None:
    """Print how often the right law is read off imperfect recordings."""
    _install(session)
    session.run("python", "-m", "experiments.suites.instruments", *session.posargs)


@nox.session
def many(session: nox.Session) -> None:
    """Print the laws and errors of particles and grids, beside PySINDy."""
    _install(session, "experiments")
    session.run("python", "-m", "experiments.suites.many", *session.posargs)


@nox.session
def calibration(session: nox.Session) -> None:
    """Print `calibrate`'s optima, times and coverage, beside SciPy and Optimistix."""
    _install(session)
    session.run("python", "-m", "experiments.suites.calibration", *session.posargs)


@nox.session
def gauss_newton(session: nox.Session) -> None:
    """Print the errors of a neural ODE by `calibrate`, and by Adam in the same time."""
    _install(session)
    session.run("python", "-m", "experiments.suites.gauss_newton", *session.posargs)


@nox.session
def steppers(session: nox.Session) -> None:
    """Print the errors of learned steppers, with and without `ProjectedMap`."""
    _install(session)
    session.run("python", "-m", "experiments.suites.steppers", *session.posargs)


@nox.session
def independent(session: nox.Session) -> None:
    """Print how well one network learns several independent invariants."""
    _install(session)
    session.run("python", "-m", "experiments.suites.independent", *session.posargs)


@nox.session
def solver(session: nox.Session) -> None:
    """Print the drift, cost and precision of `ProjectedSolver`."""
    _install(session)
    session.run("python", "-m", "experiments.suites.solver", *session.posargs)


@nox.session
def benchmark(session: nox.Session) -> None:
    """Print the speed against PyTorch, PySINDy and the release, and how it scales."""
    _install(session, "benchmark", "experiments")
    session.run("python", "-m", "experiments.benchmark", *session.posargs)
