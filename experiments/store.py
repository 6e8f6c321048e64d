"""Finished runs on disk, each under a hash of all that determines it."""

import dataclasses
import hashlib
import importlib.metadata
import json
import os
import pathlib
import re
from typing import Any

import jax
import numpy as np

from .run import Record
from .settings import Settings
from .source import source_hash

LIBRARIES = ("diffrax", "equinox", "jax", "jaxlib", "numpy", "optax", "scipy")


class Store:
    """A folder of runs. Those of other settings or code stay, but are not used."""

    def __init__(self, folder: pathlib.Path) -> None:
        self.folder = folder
        self._versions = {name: importlib.metadata.version(name) for name in LIBRARIES}
        self._sources: dict[str, str] = {}

    def path(self, function: str, settings: Settings) -> pathlib.Path:
        """Where the run of a method's `function` on `settings` is kept."""
        module, _, name = function.partition(":")
        if module not in self._sources:
            self._sources[module] = source_hash("experiments.run", module)
        identity = [
            function,
            dataclasses.asdict(settings),
            self._sources[module],
            self._versions,
            jax.config.read("jax_enable_x64"),
        ]
        digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]
        stem = re.sub(r"[^\w.=]+", "-", f"{settings.case} {name} seed={settings.seed}")
        return self.folder / f"{stem}-{digest}.npz"

    def save(self, function: str, settings: Settings, record: Record) -> None:
        """Write a run in one move, so that an interruption leaves no half of it."""
        path = self.path(function, settings)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        arrays: Any = record
        with open(partial, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)

    def load(self, function: str, settings: Settings) -> Record:
        """A run that was saved."""
        with np.load(self.path(function, settings)) as file:
            return dict(file)
