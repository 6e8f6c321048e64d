"""`save` and `load`."""

import io
import os
from collections.abc import Callable
from typing import Any, overload

from jaxtyping import PyTree

from ..._atomic import replacing
from ..._calibrate import Calibration
from ..._document import pack, unpack
from ..._document._archive import FORMAT, VERSION
from ..._fit import Model
from . import _calibration
from ._decode import decode
from ._encode import encode
from ._format_1 import migrate


def save(path: Any, model: Any) -> None:
    """Write `model` to one file. An older file is replaced only by a whole new one.

    Functions and modules of your own are not stored, and `load` asks for them.

    ```python
    conserve.save("pendulum.conserve", model)
    ```

    Args:
        path: The file's name, taken as it is. `.conserve` is the usual ending.
        model: A result of `fit`, `calibrate` or `load`.

    Raises:
        TypeError: The model holds a module of your own in place of one of its parts.
    """
    if type(model) not in (Model, Calibration) or not isinstance(
        path, str | os.PathLike
    ):
        raise TypeError(
            "`save(path, model)` takes a path and a result of `fit` or `calibrate`, "
            f"not {type(path).__name__} and {type(model).__name__}. For a module of "
            "your own, use `equinox.tree_serialise_leaves`."
        )
    if isinstance(model, Calibration):
        raw = pack(
            _calibration.encode(model), _calibration.FORMAT, _calibration.VERSION
        )
    else:
        document, external = encode(model)
        raw = pack(document)
        try:
            decode(unpack(io.BytesIO(raw)), external)
        except ValueError as error:
            raise ValueError(
                f"The model is not saved, as it would not load: {error}"
            ) from None
    with replacing(os.path.expanduser(path)) as file:
        file.write(raw)


@overload
def load(path: str | os.PathLike, *, invariants: Any = None) -> Model: ...
@overload
def load(
    path: str | os.PathLike,
    *,
    field: Callable,
    observe: Callable | None = None,
    y0: PyTree = None,
) -> Calibration: ...
def load(
    path: str | os.PathLike,
    *,
    invariants: Any = None,
    field: Callable | None = None,
    observe: Callable | None = None,
    y0: PyTree = None,
) -> Model | Calibration:
    """Read a model that `save` wrote. Nothing in the file is run as code.

    ```python
    model = conserve.load("pendulum.conserve")
    ```

    Args:
        path: The file.
        invariants: The function that `fit` was given, if it was one of your own. It is
            checked against values stored in the file.
        field: For a calibration, a module like the one that was calibrated. Its arrays
            are replaced by the saved ones, and it is checked likewise.
        observe: Its observation, if it had one.
        y0: A state of the same structure, if that was not one array.

    Raises:
        ValueError: The file is damaged, foreign, too large or from a newer release, or
            `invariants` is missing or is another function.
        OSError: The file cannot be opened.
    """
    if invariants is not None and not callable(invariants):
        raise TypeError(
            "`invariants` must be the function that `fit` was given, not "
            f"{type(invariants).__name__}."
        )
    with open(os.path.expanduser(path), "rb") as file:
        try:
            root = unpack(
                file, {FORMAT: VERSION, _calibration.FORMAT: _calibration.VERSION}
            )
            if root["format"].value == _calibration.FORMAT:
                return _calibration.decode(root, field, observe, y0)
            if field is not None:
                raise ValueError("it holds a result of `fit`, which needs no `field`.")
            return decode(
                migrate(root) if root["version"].value == 1 else root, invariants
            )
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from error.__cause__
