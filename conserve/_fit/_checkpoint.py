"""The checkpoint of `fit`. docs/training.md specifies the folder.

A training stage resumes only from the very numbers that it started with. So those are
kept beside it, and a later fit uses them in place of its own, whose last digits may
differ.
"""

import io
import pathlib
import zipfile
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from .._atomic import replacing
from .._data._coordinates import Coordinates
from .._devices import leads
from .._document import Document, Node, pack, unpack

FORMAT, VERSION = "conserve-fit", 1

Module = TypeVar("Module")


class Checkpoint(NamedTuple):
    """A folder, and a hash of the data and options of the fit that it belongs to."""

    folder: pathlib.Path
    identity: str
    mesh: Mesh | None

    def stage(self, name: str) -> pathlib.Path:
        """The folder of a training stage."""
        return self.folder / "stages" / name

    def recall(self, name: str) -> Node | None:
        """The document `name`, if it was kept."""
        if not (path := self.folder / f"{name}.zip").exists():
            return None
        advice = (
            "Pass another folder as `checkpoint`, or empty this one to start again."
        )
        try:
            node = unpack(io.BytesIO(path.read_bytes()), {FORMAT: VERSION})
            identity = node["identity"].text()
        except ValueError as error:
            raise ValueError(
                f"{path} is no checkpoint of `fit`: {error} {advice}"
            ) from None
        if identity != self.identity:
            raise ValueError(
                f"{path} is from a fit with other data, options or key. {advice}"
            )
        return node

    def keep(self, name: str, document: Document) -> None:
        if leads(self.mesh):
            self.folder.mkdir(parents=True, exist_ok=True)
            with replacing(self.folder / f"{name}.zip") as file:
                file.write(
                    pack({"identity": self.identity, **document}, FORMAT, VERSION)
                )

    def start(
        self, coordinates: Coordinates, held: np.ndarray
    ) -> tuple[Coordinates, np.ndarray]:
        """The coordinates and the held-out samples that this fit first had."""
        if (node := self.recall("start")) is None:
            self.keep("start", {**coordinates._asdict(), "held": np.flatnonzero(held)})
            return coordinates, held
        size, inputs = len(coordinates.origin), len(coordinates.input_origin)
        encoder = node["encoder"].array(None, size)
        return Coordinates(
            node["origin"].array(size),
            node["scale"].positive(size),
            node["time"].number(),
            encoder,
            node["decoder"].array(size, len(encoder)),
            node["reduced"].flag(),
            node["input_origin"].array(inputs),
            node["input_scale"].positive(inputs),
        ), np.isin(np.arange(len(held)), node["held"].indices(None, below=len(held)))

    def older_weights(self, stages: tuple[str, ...], like: Module) -> Module | None:
        """`like` with the weights of a first-format checkpoint, if the shapes agree.

        That format was a folder for each of `stages`, with the weights first in its
        state. The files are only read.
        """
        arrays, rest = eqx.partition(like, eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten(arrays)
        for stage in stages:
            try:
                with np.load(self.folder / stage / "checkpoint.npz") as file:
                    saved = [file[f"state_{i}"] for i in range(len(leaves))]
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue
            pairs = list(zip(saved, leaves, strict=True))
            if all(
                new.shape == old.shape and np.isfinite(new).all() for new, old in pairs
            ):
                return eqx.combine(
                    structure.unflatten(new.astype(old.dtype) for new, old in pairs),
                    rest,
                )
        return None
