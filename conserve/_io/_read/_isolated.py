"""Libraries that can crash, hang or exhaust the memory on a damaged file.

They run in a helper process, which is this file as a script, and serves many files.
"""

import faulthandler
import io
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any, cast

_idle: dict[int, Any] = {}  # The helper of each process id, since a fork needs its own.


def isolated(load: Callable[[io.BytesIO], Iterator[Any]], raw: bytes) -> list[Any]:
    """All that a function of this file yields."""
    helper = _idle.pop(os.getpid(), None)
    if helper is None or helper.poll() is not None:
        env = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        pipes: Any = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        command, quiet = [sys.executable, "-P", __file__], subprocess.DEVNULL
        helper = subprocess.Popen(command, env=os.environ | env, stderr=quiet, **pipes)
    requests, replies = cast(Any, (helper.stdin, helper.stdout))
    pickle.dump((load.__name__, raw), requests)
    requests.flush()
    if not replies.peek(1):
        raise ValueError("reading it crashes, or does not end")
    result = pickle.load(replies)
    _idle[os.getpid()] = helper
    if isinstance(result, str):
        raise ValueError(result)
    return result


def sheets(file: io.BytesIO) -> Iterator[tuple[str, bool, list[list[Any]]]]:
    """Each sheet's title, whether it is visible, and its rows."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(file)
    for sheet in book.sheets_metadata:
        rows = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
        yield sheet.name, sheet.visible == SheetVisibleEnum.Visible, rows


def matlab(file: io.BytesIO) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each array and its path, or None for an object. Cell or struct k is group k."""
    import numpy as np
    from scipy.io import loadmat

    def arrays(value: Any, group: tuple[str, ...], name: str) -> Iterator[Any]:
        is_text = lambda x: getattr(x, "dtype", np.dtype(object)).kind == "U"
        if type(value) is not np.ndarray:
            yield (*group, name), None
        elif not value.dtype.hasobject:
            value = np.char.strip(value) if is_text(value) else value
            yield (*group, name), value.squeeze()
        elif all(is_text(x) and x.size == 1 for x in value.flat):
            yield (*group, name), np.array([x.item() for x in value.ravel("F")], object)
        else:
            for k, item in enumerate(value.ravel("F"), 1):
                number = (str(k),) * (value.size > 1)
                for field in value.dtype.names or ():
                    yield from arrays(item[field], (*group, name, *number), field)
                if not value.dtype.names and item is not None:
                    yield from arrays(item, (*group, *number), name)

    for name, value in loadmat(file).items():
        yield from () if name.startswith("__") else arrays(value, (), name)


if __name__ == "__main__":
    if sys.platform == "linux":
        import resource

        memory = min(4 << 30, resource.getrlimit(resource.RLIMIT_DATA)[0] % 2**64)
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    while sys.stdin.buffer.peek(1):  # pyright: ignore[reportAttributeAccessIssue]
        function, content = pickle.load(sys.stdin.buffer)
        faulthandler.dump_traceback_later(30 + len(content) / 1e5, exit=True)
        try:
            reply = pickle.dumps(list(globals()[function](io.BytesIO(content))))
        except Exception as error:
            reply = pickle.dumps(str(error) or type(error).__name__)
        faulthandler.cancel_dump_traceback_later()
        sys.stdout.buffer.write(reply)
        sys.stdout.buffer.flush()
        del reply, content
