"""`save` and `load`."""

import io
import os
from typing import Any

from ..._atomic import replacing
from ..._document import pack, unpack
from ..._fit import Model
from ._decode import decode
from ._encode import encode
from ._format_1 import migrate


def save(path: Any, model: Any) -> None:
    """Write `model` to one file. An older file is replaced only by a whole new one.

    Invariants that are a function of your own are not stored, and `load` asks for them.

    ```python
    conserve.save("pendulum.conserve", model)
    ```

    Args:
        path: The file's name, taken as it is. `.conserve` is the usual ending.
        model: A result of `fit` or `load`.

    Raises:
        TypeError: The model holds a module of your own in place of one of its parts.
    """
    if type(model) is not Model or not isinstance(path, str | os.PathLike):
        raise TypeError(
            "`save(path, model)` takes a path and a result of `fit`, not "
            f"{type(path).__name__} and {type(model).__name__}. For a module of your "
            "own, use `equinox.tree_serialise_leaves`."
        )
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


def load(path: str | os.PathLike, *, invariants: Any = None) -> Model:
    """Read a model that `save` wrote. Nothing in the file is run as code.

    ```python
    model = conserve.load("pendulum.conserve")
    ```

    Args:
        path: The file.
        invariants: The function that `fit` was given, if it was one of your own. It is
            checked against values stored in the file.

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
            root = unpack(file)
            return decode(
                migrate(root) if root["version"].value == 1 else root, invariants
            )
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from error.__cause__
