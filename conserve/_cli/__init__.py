"""The `conserve` command. Only `_commands` and `_predict` import JAX."""

from ._main import main as main
