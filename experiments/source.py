"""A hash of the code that a run depends on."""

import ast
import functools
import hashlib
import importlib.util
import pathlib
from collections.abc import Iterator

ROOT = pathlib.Path(__file__).parent.parent


def source_hash(*modules: str, root: pathlib.Path = ROOT) -> str:
    """Hash `modules`, and all that they import from the repository.

    Comments, docstrings and layout do not count. Neither does the rest of a package
    from which a name is taken: `conserve.train_field` does not bring in `conserve.fit`.
    """
    trees: dict[str, str] = {}
    pending = list(modules)
    while pending:
        module = pending.pop()
        if module not in trees and (path := _path(module, root)):
            trees[module] = ast.dump(_parse(path.read_bytes()))
            pending.extend(_uses(module, path, root))
    return hashlib.sha256(repr(sorted(trees.items())).encode()).hexdigest()


def _path(module: str, root: pathlib.Path) -> pathlib.Path | None:
    base = root.joinpath(*module.split("."))
    paths = (base / "__init__.py", base.with_suffix(".py"))
    return next((path for path in paths if path.exists()), None)


@functools.cache
def _parse(source: bytes) -> ast.Module:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        is_scope = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if is_scope and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return tree


def _from_imports(module: str, path: pathlib.Path) -> Iterator[tuple[str, ast.alias]]:
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(_parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            name = "." * node.level + (node.module or "")
            origin = importlib.util.resolve_name(name, package)
            yield from ((origin, alias) for alias in node.names)


def _uses(module: str, path: pathlib.Path, root: pathlib.Path) -> Iterator[str]:
    for origin, alias in _from_imports(module, path):
        yield _home(origin, alias.name, root)
    nodes = list(ast.walk(_parse(path.read_bytes())))
    imports = [a for node in nodes if isinstance(node, ast.Import) for a in node.names]
    yield from (alias.name for alias in imports if "." in alias.name)
    names = {alias.asname or alias.name: alias.name for alias in imports}
    for node in nodes:
        match node:
            case ast.Attribute(value=ast.Name(id=name)) if name in names:
                yield _home(names[name], node.attr, root)


def _home(module: str, name: str, root: pathlib.Path) -> str:
    """The module that defines `module.name`, looking through re-exports."""
    path = _path(module, root)
    if path is None or path.stem != "__init__":
        return module
    for origin, alias in _from_imports(module, path):
        if (alias.asname or alias.name) == name and origin != module:
            return _home(origin, alias.name, root)
    return f"{module}.{name}" if _path(f"{module}.{name}", root) else module
