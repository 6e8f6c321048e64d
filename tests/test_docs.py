import pathlib
import re
import runpy
import shlex

import pytest

import conserve
from conserve._cli import main

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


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


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"::: conserve\.(\w+)", text)) == set(conserve.__all__)
