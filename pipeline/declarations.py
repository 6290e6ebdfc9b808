"""Keep each stage's code dependencies in dvc.yaml equal to the modules that it imports.

Run `python -m pipeline.declarations` after changing an import.
"""

import ast
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

# These record or place a run without shaping its results, so an edit to them reruns nothing.
BYSTANDERS = (
    "pipeline/tracking/",
    "pipeline/progress.py",
    "pipeline/errors.py",
    "pipeline/distributed/launch.py",
)


def _imported_names(node: ast.AST) -> Iterator[str]:
    """Imports anywhere in a module, inside functions too, but not those for type checking."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and node.module:
        yield node.module
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from _imported_names(child)


def code_dependencies(root: Path, stage: str, params: Sequence[Any]) -> list[str]:
    # A mapping, `- params.yaml:`, declares the whole file.
    sections = {key.split(".")[0] if isinstance(key, str) else "schema" for key in params}
    waiting = [f"stages.{stage}", *(f"pipeline.config.{section}" for section in sections)]
    found: set[str] = set()
    while waiting:
        path = waiting.pop().replace(".", "/") + ".py"
        if path not in found and not path.startswith(BYSTANDERS) and (root / path).is_file():
            found.add(path)
            waiting.extend(_imported_names(ast.parse((root / path).read_bytes())))
    return sorted(found, key=lambda path: (not path.startswith("stages/"), path))


def declare_imports(root: Path) -> None:
    yaml = YAML()
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.width = 100
    document = yaml.load(root / "dvc.yaml")
    for name, stage in document["stages"].items():
        if (root / "stages" / f"{name}.py").is_file():
            data = [path for path in stage.get("deps", []) if not path.endswith(".py")]
            stage["deps"] = data + code_dependencies(root, name, stage.get("params", []))
    yaml.dump(document, root / "dvc.yaml")


if __name__ == "__main__":
    declare_imports(Path())
