"""Writing a file so that a crash leaves the old one or the new one, whole."""

import contextlib
import errno
import io
import os
import pathlib
import secrets
import shutil
import stat
from collections.abc import Iterator


def is_read_only(path: str | os.PathLike) -> bool:
    """Whether a file is closed to this user, or marked as closed to all, even root."""
    if not os.path.isfile(path):
        return False
    writable = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
    return not (os.stat(path).st_mode & writable and os.access(path, os.W_OK))


@contextlib.contextmanager
def replacing(
    path: str | os.PathLike, partial: pathlib.Path | None = None
) -> Iterator[io.BufferedIOBase]:
    """An open file that takes the place of `path` if the block ends without an error.

    Args:
        path: The file to write. A link is followed; a pipe or device is written to.
        partial: Where the file is written meanwhile, by default under a new name.

    Raises:
        PermissionError: `path` is read-only.
    """
    # A rename asks only for the folder's permission, so the file's is checked here.
    if is_read_only(path):
        raise PermissionError(errno.EACCES, "The file is read-only", os.fspath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as file:
            yield file
        return
    target = pathlib.Path(os.path.realpath(path))
    partial = partial or target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with open(partial, "wb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.filename is not None and os.fspath(error.filename) != str(partial):
            raise
        raise OSError(error.errno, error.strerror or error, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
