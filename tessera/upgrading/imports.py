"""Where a release has moved its modules, judged by their content, and imports that follow them."""

import ast
from collections.abc import Iterator
from functools import cache
from pathlib import PurePosixPath

from tessera.release import Files

MIN_SHARED = 0.25  # of a file's lines, for another to count as its successor


class Moves:
    def __init__(self, before: Files, after: Files) -> None:
        self._before, self._after = before, after

    def successor(self, path: str) -> str | None:
        if not (path.startswith("pipeline/") and (own := _lines(self._before[path]))):
            return path if path in self._after else None
        name = PurePosixPath(path).name

        def likeness(other: str) -> float:
            shared = len(own & _lines(self._after[other])) / len(own)
            return shared + MIN_SHARED * (other == path) + 0.2 * other.endswith(f"/{name}")

        best = max(self._after, key=likeness)
        return best if likeness(best) >= MIN_SHARED else None

    def follow_imports(self, source: bytes, project: Files) -> tuple[bytes, list[str]]:
        """`source` with its imports mended, and those that name something that is gone."""
        try:
            nodes = list(ast.walk(ast.parse(source)))
        except (SyntaxError, ValueError):
            return source, []
        lines, lost = source.splitlines(keepends=True), []
        imports = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
        for node in sorted(imports, key=lambda node: (node.lineno, node.col_offset), reverse=True):
            given = [_alone(node, alias) for alias in node.names]
            mended = [self._follow(single, project) for single in given]
            lost += [ast.unparse(g) for g, m in zip(given, mended, strict=True) if m is None]
            if any(m not in (None, g) for g, m in zip(given, mended, strict=True)):
                first, last = node.lineno - 1, (node.end_lineno or node.lineno) - 1
                lead, rest = lines[first][: node.col_offset], lines[last][node.end_col_offset :]
                texts = [ast.unparse(m or g).encode() for g, m in zip(given, mended, strict=True)]
                joint = b"; " if lead.strip() else b"\n" + lead
                lines[first : last + 1] = [lead + joint.join(texts) + rest]
        return b"".join(lines), lost

    def _follow(self, node: ast.Import | ast.ImportFrom, project: Files) -> ast.stmt | None:
        (alias,) = node.names
        origin = getattr(node, "module", None)
        if getattr(node, "level", 0) or not (origin or alias.name).startswith("pipeline"):
            return node
        module = _path(f"{origin}.{alias.name}" if origin else alias.name)
        if module in self._before and module not in project:
            moved = self.successor(module)
            if moved is None or not (origin or alias.asname):  # its dotted name is in use below
                return None
            package, _, name = _module(moved).rpartition(".")
            local = alias.asname or alias.name
            return ast.ImportFrom(package, [ast.alias(name, None if local == name else local)], 0)
        if not origin or _path(origin) not in self._before:
            return node
        if _path(origin) in project and alias.name in {"*", *_names(project[_path(origin)], True)}:
            return node
        homes = [path for path, text in project.items() if alias.name in _names(text)]
        moved = self.successor(_path(origin))
        home = moved if moved in homes or alias.name == "*" else None
        home = home or (homes[0] if len(homes) == 1 else None)
        return ast.ImportFrom(_module(home), [alias], 0) if home else None


def _alone(node: ast.Import | ast.ImportFrom, alias: ast.alias) -> ast.Import | ast.ImportFrom:
    if isinstance(node, ast.Import):
        return ast.Import([alias])
    return ast.ImportFrom(node.module, [alias], node.level)


def _path(module: str) -> str:
    return module.replace(".", "/") + ".py"


def _module(path: str) -> str:
    return path.removesuffix(".py").replace("/", ".")


@cache
def _lines(content: bytes) -> frozenset[bytes]:
    """Those that tell one file from another."""
    lines = map(bytes.strip, content.splitlines())
    return frozenset(line for line in lines if len(line) > 12 and b"import " not in line)


@cache
def _names(source: bytes, imported_too: bool = False) -> frozenset[str]:
    """What a module defines at its top level."""

    def defined(node: ast.stmt) -> Iterator[str]:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Import | ast.ImportFrom):
            yield from (alias.asname or alias.name for alias in node.names if imported_too)
        else:
            names = (child for child in ast.walk(node) if isinstance(child, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store))

    try:
        return frozenset(name for node in ast.parse(source).body for name in defined(node))
    except (SyntaxError, ValueError):
        return frozenset()
