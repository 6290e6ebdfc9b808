"""Keep each stage's code dependencies in dvc.yaml equal to the modules and files that it uses.

Run `python -m pipeline.runner.declarations` after changing an import.
"""

import ast
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from pipeline.core.files import files_under

CODE = ("stages/", "pipeline/")
# These record or place a run without shaping its results, so an edit to them reruns nothing.
BYSTANDERS = (
    "pipeline/tracking/",
    "pipeline/core/progress.py",
    "pipeline/core/errors.py",
    "pipeline/runner/runtime.py",
    "pipeline/runner/launch.py",
)


def _imported_names(node: ast.AST, module: str) -> Iterator[str]:
    """Imports anywhere in a module, inside functions too, but not those for type checking."""
    children: Iterable[ast.AST] = ast.iter_child_nodes(node)
    if isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
        children = node.orelse
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        origin = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
        yield origin
        yield from (f"{origin}.{alias.name}" for alias in node.names)
    for child in children:
        yield from _imported_names(child, module)


@cache
def _scan(source: bytes, module: str) -> tuple[set[str], set[str]]:
    """What a module imports, and the first part of each string that could be a path."""
    tree = ast.parse(source)
    texts = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    names = {text.split("/")[0] for text in texts if isinstance(text, str)}
    return set(_imported_names(tree, module)), names - {"__pycache__"}


def resources(root: Path, path: str) -> Iterator[str]:
    """The files beside a module, such as templates, that it names or whose folder it names."""
    names = _scan((root / path).read_bytes(), path.removesuffix(".py").replace("/", "."))[1]
    for beside in (root / path).parent.iterdir():
        if beside.name in names and beside.suffix != ".py" and not any(beside.glob("*.py")):
            for file in files_under(beside) if beside.is_dir() else [beside]:
                yield file.relative_to(root).as_posix()


def code_dependencies(root: Path, stage: str, params: Sequence[Any]) -> list[str]:
    # A mapping, `- params.yaml:`, declares the whole file.
    sections = {key.split(".")[0] if isinstance(key, str) else "schema" for key in params}
    waiting = [f"stages.{stage}", *(f"pipeline.config.{section}" for section in sections)]
    found: set[str] = set()
    while waiting:
        module = waiting.pop()
        path = module.replace(".", "/") + ".py"
        if path in found or not path.startswith(CODE) or path.startswith(BYSTANDERS):
            continue
        # A package's __init__.py counts once it holds something.
        if (root / path).is_file() and (root / path).stat().st_size:
            found |= {path, *resources(root, path)}
            waiting += _scan((root / path).read_bytes(), module)[0]
            waiting.append(f"{module.rpartition('.')[0]}.__init__")
        elif (root / path).with_suffix("").is_dir():
            waiting.append(f"{module}.__init__")
    return sorted(found, key=lambda path: (not path.startswith("stages/"), path))


def _is_code(path: str) -> bool:
    return path.startswith(CODE) or path.endswith(".py")


def declare_imports(root: Path) -> None:
    yaml = YAML()
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.width = 100
    document = yaml.load(root / "dvc.yaml")
    for name, stage in document["stages"].items():
        if (root / "stages" / f"{name}.py").is_file():
            data = [path for path in stage.get("deps") or [] if not _is_code(path)]
            stage["deps"] = data + code_dependencies(root, name, stage.get("params", []))
    yaml.dump(document, root / "dvc.yaml")


if __name__ == "__main__":
    declare_imports(Path())
