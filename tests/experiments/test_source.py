import pytest

from experiments.source import source_hash

FILES = {
    "method.py": "import lib\nfrom helper import one\n\ndef f():\n    return lib.used",
    "helper.py": "import numpy\none = 1",
    "lib/__init__.py": "from ._a import used as used\nfrom ._b import other as other",
    "lib/_a.py": 'from . import _c\n\ndef used():\n    """Old."""\n    return 2',
    "lib/_b.py": "other = 3",
    "lib/_c.py": "deep = 4",
}


@pytest.mark.parametrize(
    "name, old, new, matters",
    [
        ("method.py", "lib.used", "lib.used()", True),
        ("helper.py", "1", "2", True),
        ("lib/_a.py", "2", "3", True),
        ("lib/_c.py", "4", "5", True),
        ("lib/_a.py", "Old", "New", False),
        ("lib/_c.py", "= 4", "=  4  # four", False),
        ("lib/_b.py", "3", "4", False),
        ("lib/__init__.py", "as other", "as renamed", False),
    ],
)
def test_only_the_code_that_a_method_uses_counts(name, old, new, matters, tmp_path):
    (tmp_path / "lib").mkdir()
    for path, text in FILES.items():
        (tmp_path / path).write_text(text)
    before = source_hash("method", root=tmp_path)
    (tmp_path / name).write_text(FILES[name].replace(old, new))
    assert (source_hash("method", root=tmp_path) != before) == matters
