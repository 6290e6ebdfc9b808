"""Fingerprints of the code that a stage imports, without comments, docstrings or formatting."""

import ast
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from pipeline.core.errors import TesseraError
from pipeline.core.files import files_under

CODE = ("stages/", "pipeline/")
PLUGIN = "pipeline.core.plugins.plugin"  # its caller imports the files beside it by their names
# These start, watch or record a run and shape none of its results, so an edit reruns nothing.
UNTRACKED = (
    "pipeline/runner/",
    "pipeline/tracking/",
    "pipeline/training/previews/",
    "pipeline/training/divergence.py",
    "pipeline/training/history.py",
    "pipeline/core/checkpoint_writer.py",
    "pipeline/core/errors.py",
    "pipeline/core/progress.py",
    "pipeline/core/signals.py",
)
# Imported by a stage's file, these only measure its model: they are no part of the training.
MEASURING = tuple(
    f"pipeline/{folder}/"
    for folder in ("training/validation", "features", "overlap", "evaluation", "report")
)


@dataclass(frozen=True)
class _Module:
    digest: str
    imports: frozenset[str]
    path_names: frozenset[str]  # the first part of each string, which may name a file beside it


def stage_code(root: Path, stage: str, params: Sequence[Any] = ()) -> dict[str, str]:
    """Each file that shapes the stage's results, with its digest. `params` are dvc.yaml's."""
    # A mapping, `- params.yaml:`, declares the whole file.
    sections = {key.split(".")[0] if isinstance(key, str) else "schema" for key in params}
    return _reachable(root, [f"stages.{stage}", *(f"pipeline.config.{s}" for s in sections)])


def training_code(root: Path, stage: str) -> dict[str, str]:
    """The part of `stage_code` that shapes the updates, and so the checkpoints."""
    code = _reachable(root, [f"stages.{stage}"], MEASURING)
    # Another stage's section lends constants at most. A key added there must not restart this one.
    others = {
        f"pipeline/config/{path.name}" for path in root.glob("stages/*.py") if path.stem != stage
    }
    return {path: digest for path, digest in code.items() if path not in others}


def _reachable(root: Path, modules: list[str], left_out: tuple[str, ...] = ()) -> dict[str, str]:
    found: dict[str, str] = {}
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        path = name.replace(".", "/") + ".py"
        if path in found or not path.startswith(CODE) or path.startswith(UNTRACKED):
            continue
        if not (root / path).is_file():
            if (root / path).with_suffix("").is_dir():
                waiting.append(f"{name}.__init__")
            continue
        module = _read(root, path)
        if module.digest != _EMPTY or not name.endswith(".__init__"):
            found |= {path: module.digest} | resources(root, path)
        skipped = left_out if path.startswith("stages/") else ()
        waiting += [n for n in module.imports if not f"{n}/".replace(".", "/").startswith(skipped)]
        if PLUGIN in module.imports:
            files = (root / path).parent.glob("[!.]*.py")
            waiting += [f"{name.rpartition('.')[0]}.{file.stem}" for file in files]
        package = name.removesuffix(".__init__").rpartition(".")[0]
        waiting.append(f"{package}.__init__")
    return dict(sorted(found.items()))


def resources(root: Path, path: str) -> dict[str, str]:
    """The files beside a module, such as templates, that it names or whose folder it names."""
    names = _read(root, path).path_names
    return {
        file.relative_to(root).as_posix(): _digest(file.read_bytes().replace(b"\r\n", b"\n"))
        for beside in (root / path).parent.iterdir()
        if beside.name in names and beside.suffix != ".py" and not any(beside.glob("*.py"))
        for file in (files_under(beside) if beside.is_dir() else [beside])
    }


def source_digest(source: bytes, path: str) -> str:
    return _parse(source, path).digest


def _read(root: Path, path: str) -> _Module:
    return _parse((root / path).read_bytes(), path)


@cache
def _parse(source: bytes, path: str) -> _Module:
    try:
        tree = ast.parse(source)
        imports = frozenset(_imports(tree, ".".join(Path(path).parent.parts)))
    except (SyntaxError, ValueError, ImportError) as error:
        line = f", line {error.lineno}" if isinstance(error, SyntaxError) else ""
        reason = getattr(error, "msg", error)
        raise TesseraError(f"{path}{line}: not valid Python ({reason}). Mend it.") from None
    tokens = list(_tokens(tree))
    texts = (token[1:] for token in tokens if token.startswith("'"))
    names = frozenset(text.split("/")[0] for text in texts) - {"__pycache__"}
    return _Module(_digest(ascii(tokens).encode()), imports, names)


def _tokens(node: Any) -> Iterator[str]:
    """The tree, spelled alike by every Python: `ast.dump` changes from version to version."""
    if isinstance(node, ast.AST):
        yield f"({type(node).__name__}"
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                value = [item for item in value if not _is_docstring(item)]
            if field != "kind" and value is not None and value != []:
                yield field
                yield from _tokens(value)
        yield ")"
    elif isinstance(node, list):
        for item in node:
            yield from _tokens(item)
    else:
        yield f"'{node}" if isinstance(node, str) else f"={node!r}"


def _is_docstring(node: Any) -> bool:
    """Also a string that documents the attribute above it."""
    value = node.value if isinstance(node, ast.Expr) else None
    return isinstance(value, ast.Constant) and isinstance(value.value, str)


def _imports(node: ast.AST, package: str) -> Iterator[str]:
    """Imports anywhere in a module, inside functions too, but not those for type checking."""
    children: Iterable[ast.AST] = ast.iter_child_nodes(node)
    if isinstance(node, ast.If) and ast.unparse(node.test).split(".")[-1] == "TYPE_CHECKING":
        children = node.orelse
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        origin = resolve_name("." * node.level + (node.module or ""), package)
        yield origin
        yield from (f"{origin}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Call) and "import_module" in _called_name(node):
        yield from (str(name.value) for name in node.args[:1] if isinstance(name, ast.Constant))
    for child in children:
        if not isinstance(child, ast.Constant | ast.Name):
            yield from _imports(child, package)


def _called_name(call: ast.Call) -> str:
    return str(getattr(call.func, "attr", None) or getattr(call.func, "id", ""))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


_EMPTY = source_digest(b"", "pipeline/__init__.py")
