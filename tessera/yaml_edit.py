"""Change values in YAML text and leave every other character alone.

A round trip through a YAML library would drop the comments that follow a replaced list.
"""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode

from pipeline.core.errors import TesseraError

WIDTH = 100

Edit = tuple[int, int, str]


def rewrite(text: str, wanted: Mapping[str, Any]) -> str:
    """`text`, edited until it reads as `wanted`."""
    text = text.replace("\r\n", "\n").removesuffix("\n") + "\n"
    edits = _mapping_edits(text, _yaml().compose(text), _yaml().load(text), wanted)
    # From the end, so that the positions before each edit still hold.
    for start, end, replacement in sorted(edits, key=lambda edit: edit[:2])[::-1]:
        text = text[:start] + replacement + text[end:]
    try:
        if _yaml().load(text) == wanted:
            return text
    except YAMLError:
        pass
    raise TesseraError(
        "params.yaml cannot be edited in place. Write out its anchors, aliases and merge keys "
        "as plain `key: value` lines."
    )


def _yaml() -> YAML:
    return YAML(typ="safe", pure=True)


def one_line(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{one_line(k)}: {one_line(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(one_line, value)) + "]"
    plain = isinstance(value, str) and re.fullmatch(r"[\w/][\w/.+ -]*", value)
    if plain and _yaml().load(value) == value:
        return value
    return json.dumps(value, ensure_ascii=False)


def _written(value: Any, column: int, as_block: bool = False) -> tuple[str, str]:
    """What follows the key's colon on its own line, and the lines below it."""
    line = one_line(value)
    roomy = isinstance(value, list) and (as_block or column + len(line) > WIDTH - 30)
    if not value or not (roomy or isinstance(value, Mapping)):
        return f" {line}", ""
    indent = " " * (column + 2)
    if isinstance(value, list):
        return "", "".join(f"{indent}- {one_line(item)}\n" for item in value)
    return "", "".join(_entry(key, item, column + 2) for key, item in value.items())


def _entry(key: Any, value: Any, column: int) -> str:
    same_line, below = _written(value, column)
    return f"{' ' * column}{one_line(key)}:{same_line}\n{below}"


def _is_block(node: Node) -> bool:
    return not isinstance(node, ScalarNode) and not node.flow_style  # type: ignore[attr-defined]


def _end(node: Node) -> int:
    """A block's own end mark lies beyond the comments that follow it."""
    if not _is_block(node):
        return int(node.end_mark.index)
    last = node.value[-1]
    return _entry_end(*last) if isinstance(node, MappingNode) else _end(last)


def _entry_end(key: Node, value: Node) -> int:
    """After a bare `key:`, the value's marks lie on the next line."""
    is_bare = isinstance(value, ScalarNode) and value.start_mark.index == value.end_mark.index
    return int(key.end_mark.index) + 1 if is_bare else _end(value)


def _next_line(text: str, index: int) -> int:
    return text.index("\n", max(index - 1, 0)) + 1


def _comments_in(text: str) -> str:
    """Each on a line of its own, also those that followed a value."""
    found = re.findall(r"^( *)(?:[^#\n]*? )?(#.*\n)", text, re.MULTILINE)
    return "".join(indent + comment for indent, comment in found)


def _mapping_edits(
    text: str, node: Node, old: Mapping[Any, Any], new: Mapping[Any, Any]
) -> Iterator[Edit]:
    for key_node, value_node in node.value:
        key = next((key for key in old if str(key) == key_node.value), None)
        column, colon = key_node.start_mark.column, text.index(":", key_node.end_mark.index) + 1
        end = max(_entry_end(key_node, value_node), colon)
        if key not in new:
            start, end = key_node.start_mark.index - column, _next_line(text, end)
            yield start, end, _comments_in(text[start:end])
        elif old[key] == new[key] and isinstance(old[key], bool) == isinstance(new[key], bool):
            continue
        elif not _is_block(value_node):
            same_line, below = _written(new[key], column)
            yield colon, end, same_line
            yield _next_line(text, end), _next_line(text, end), below
        elif isinstance(old[key], Mapping) and isinstance(new[key], Mapping) and new[key]:
            yield from _mapping_edits(text, value_node, old[key], new[key])
        else:
            same_line, below = _written(new[key], column, as_block=True)
            start, end = _next_line(text, colon), _next_line(text, end)
            yield colon, colon, same_line
            yield start, end, _comments_in(text[start:end]) + below
    end, column = _next_line(text, _end(node)), node.value[0][0].start_mark.column
    yield end, end, "".join(_entry(key, new[key], column) for key in new if key not in old)
