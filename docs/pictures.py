"""Draw the manual's pictures again, by running the examples that show them."""

import contextlib
import pathlib
import re
import runpy
import shutil
import sys
import tempfile

DOCS = pathlib.Path(__file__).resolve().parent


def blocks(page: pathlib.Path, language: str) -> list[str]:
    """The page's fenced blocks of one language."""
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run(page: pathlib.Path) -> None:
    """Run the page's Python blocks as one script."""
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


def main(names: list[str]) -> None:
    """Draw those of the named pages of the gallery, or else all."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        if not names:
            runpy.run_path(str(DOCS.parent / "examples" / "one_recording.py"))["main"]()
        for name in names or sorted(p.stem for p in DOCS.glob("gallery/*.md")):
            run(DOCS / "gallery" / f"{name}.md")
        for picture in pathlib.Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")


if __name__ == "__main__":
    main(sys.argv[1:])
