"""The names in a user's code: imports follow what a release has moved, and lost ones are found."""

import ast
import builtins
from functools import cache
from symtable import SymbolTable, symtable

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
            singles = [type(node)(**{**vars(node), "names": [alias]}) for alias in node.names]
            pairs = [(single, self._follow(single)) for single in singles]
            lost += [ast.unparse(old) for old, new in pairs if new is None]
            if any(new not in (None, old) for old, new in pairs):
                first, last = node.lineno - 1, (node.end_lineno or node.lineno) - 1
                lead, rest = lines[first][: node.col_offset], lines[last][node.end_col_offset :]
                texts = [ast.unparse(new or old).encode() for old, new in pairs]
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


def _module(path: str) -> str:
    return path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


@cache
def _scope(source: bytes) -> SymbolTable:
    try:
        return symtable(source.decode(), "merged", "exec")
    except (SyntaxError, ValueError):
        return _scope(b"")


def _names(source: bytes, imported_too: bool = False) -> set[str]:
    """What a module defines at its top level."""
    symbols = _scope(source).get_symbols()
    return {s.get_name() for s in symbols if s.is_assigned() or (imported_too and s.is_imported())}


def undefined_names(source: bytes) -> set[str]:
    """A clean merge can still leave a user's line with a variable that the release has renamed."""
    scopes = [_scope(source)]
    for scope in scopes:
        scopes += scope.get_children()
    symbols = [symbol for scope in scopes for symbol in scope.get_symbols()]
    used = {s.get_name() for s in symbols if s.is_global() and s.is_referenced()}
    return {n for n in used - _names(source, True) - set(dir(builtins)) if not n.startswith("__")}
