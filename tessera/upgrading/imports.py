"""Mend a user's imports, so that they follow what a release has moved."""

import ast
from collections.abc import Iterator
from functools import cache

from tessera.release import Files
from tessera.upgrading.moves import destination


class Imports:
    def __init__(self, base: Files, project: Files) -> None:
        self._sources = {_module(p): text for p, text in project.items() if p.endswith(".py")}
        self._moved = {_module(path): _module(destination(path, project)) for path in base}

    def mend(self, source: bytes) -> tuple[bytes, list[str]]:
        """`source` with its imports mended, and those that name something that is gone."""
        try:
            nodes = list(ast.walk(ast.parse(source)))
        except (SyntaxError, ValueError):
            return source, []
        lines, lost = source.splitlines(keepends=True), []
        imports = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
        for node in sorted(imports, key=lambda node: (node.lineno, node.col_offset), reverse=True):
            given = [_alone(node, alias) for alias in node.names]
            mended = [self._follow(single) for single in given]
            lost += [ast.unparse(g) for g, m in zip(given, mended, strict=True) if m is None]
            if any(m not in (None, g) for g, m in zip(given, mended, strict=True)):
                first, last = node.lineno - 1, (node.end_lineno or node.lineno) - 1
                lead, rest = lines[first][: node.col_offset], lines[last][node.end_col_offset :]
                texts = [ast.unparse(m or g).encode() for g, m in zip(given, mended, strict=True)]
                joint = b"; " if lead.strip() else b"\n" + lead
                lines[first : last + 1] = [lead + joint.join(texts) + rest]
        return b"".join(lines), lost

    def _follow(self, node: ast.Import | ast.ImportFrom) -> ast.stmt | None:
        (alias,), origin = node.names, getattr(node, "module", "")
        dotted = f"{origin}.{alias.name}" if origin else alias.name
        if getattr(node, "level", 0) or dotted in self._sources:
            return node
        if moved := self._moved.get(dotted):
            # After a bare `import a.b`, the dotted name is in use below.
            if moved not in self._sources or not (origin or alias.asname):
                return None
            package, _, name = moved.rpartition(".")
            local = alias.asname or alias.name
            return ast.ImportFrom(package, [ast.alias(name, None if local == name else local)], 0)
        if not (home := self._moved.get(origin)):
            return node
        if home in self._sources and alias.name in {"*", *_names(self._sources[home], True)}:
            return node if home == origin else ast.ImportFrom(home, [alias], 0)
        homes = [module for module, text in self._sources.items() if alias.name in _names(text)]
        return ast.ImportFrom(homes[0], [alias], 0) if len(homes) == 1 else None


def _alone(node: ast.Import | ast.ImportFrom, alias: ast.alias) -> ast.Import | ast.ImportFrom:
    if isinstance(node, ast.Import):
        return ast.Import([alias])
    return ast.ImportFrom(node.module, [alias], node.level)


def _module(path: str) -> str:
    return path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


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
