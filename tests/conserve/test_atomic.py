import os
import pathlib

import pytest

import conserve
from conserve._atomic import replacing
from conserve._cli import main

MODELS = pathlib.Path(__file__).parent / "models"
MODEL = min(x for x in MODELS.glob("format-2/*.conserve") if x.stem != "external")


@pytest.fixture(params=["file", "link"])
def protected(request, tmp_path):
    """A read-only file, or a link to one, which must stay as it is."""
    (path := tmp_path / "file").write_text("kept")
    path.chmod(0o444)
    (tmp_path / "link").symlink_to(path)
    yield tmp_path / request.param
    assert (path.read_text(), sorted(os.listdir(tmp_path))) == (
        "kept",
        ["file", "link"],
    )


def test_no_writer_replaces_a_read_only_file(protected):
    with pytest.raises(PermissionError, match="read-only"), replacing(protected):
        pytest.fail("the writing began")
    with pytest.raises(PermissionError, match="read-only"):
        conserve.save(protected, conserve.load(MODEL))


def test_the_command_refuses_a_read_only_output_before_its_work(protected, capsys):
    assert main(["predict", "absent.conserve", "absent.csv", "-o", str(protected)]) == 1
    assert "it is read-only" in capsys.readouterr().err
