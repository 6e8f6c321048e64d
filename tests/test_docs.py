import inspect
import pathlib
import re
import runpy
import shlex
import textwrap

import pytest
from matplotlib.image import imread

import conserve
from conserve._cli import main

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GALLERY = sorted((ROOT / "docs" / "gallery").glob("*.md"))
PICTURES = runpy.run_path(str(ROOT / "docs" / "pictures.py"))
blocks, run = PICTURES["blocks"], PICTURES["run"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES[1:] if blocks(p, "python") and p.name != "index.md"],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_run(page):
    run(page)


@pytest.mark.parametrize("page", GALLERY, ids=lambda page: page.name)
def test_a_page_of_the_gallery_prints_and_draws_what_it_shows(page, capsys):
    run(page)
    printed = capsys.readouterr().out
    for block in blocks(page, "text"):
        for part in block.split("...\n"):
            assert part in printed
    (picture,) = re.findall(r"\(\.\./images/(.*)\)", page.read_text(encoding="utf-8"))
    assert imread(picture).shape == imread(ROOT / "docs" / "images" / picture).shape


def test_the_tutorial_runs_and_prints_what_it_shows(capsys):
    page = ROOT / "docs" / "index.md"
    run(page)
    assert blocks(page, "text")[0] in capsys.readouterr().out
    for line in blocks(page, "sh")[-1].splitlines():
        assert main(shlex.split(line)[1:]) == 0


def test_the_readme_runs_and_prints_what_it_shows(capsys):
    example = runpy.run_path(str(ROOT / "examples" / "one_recording.py"))
    assert example["main"]() < 0.02
    capsys.readouterr()
    assert main(["discover", "angle.csv"]) == 0
    shown = blocks(PAGES[0], "console")[0].split("angle.csv\n")[1]
    assert capsys.readouterr().out.startswith(shown.removesuffix("...\n"))
    run(PAGES[0])


@pytest.mark.parametrize("name", conserve.__all__)
def test_every_public_call_has_an_example(name):
    item = getattr(conserve, name)
    # A solver's methods are diffrax's to call.
    members = vars(item) if inspect.isclass(item) and name != "ProjectedSolver" else {}
    methods = [getattr(item, k) for k in members if not k.startswith("_")]
    documented = [m for m in methods if inspect.isfunction(m) and m.__doc__]
    for call in (item, *documented):
        (example, *_) = re.findall(r"```python\n(.*?)```", call.__doc__, re.DOTALL)
        compile(textwrap.dedent(example), call.__name__, "exec")


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"::: conserve\.(\w+)", text)) == set(conserve.__all__)
