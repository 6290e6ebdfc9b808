"""Where the rows are in a JSON document, judged by an outline of it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, Literal

from pipeline.sources.base import Search
from pipeline.sources.files.paths import is_url
from pipeline.sources.tables.cells import (
    CAPTION_NAMES,
    IMAGE_NAMES,
    Row,
    captions_in,
    image_name,
    images_shown_in,
    is_image,
    is_prose,
    plain,
    ranked,
)
from pipeline.sources.tables.fields import SAMPLE_ROWS, fields_of, last_name

ANY = "\0any"
USUAL_SECTIONS = ("rows", "data", "items", "annotations", "images")
_FOREIGN_KEY = re.compile(r"(image|img|photo|picture|pic|file)(id|key|idx|index)")


@dataclass(frozen=True)
class JsonTable:
    path: tuple[str, ...]
    kind: Literal["list", "keyed", "column", "row"]
    """Rows in a list or under their keys; one column of a table; or a document that is one row."""
    sample: list[Row]
    header: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return plain(self.path[-1]) if self.path else ""

    def row(self, key: str, value: Any) -> Row:
        if self.kind == "keyed":
            named = {"image" if is_image(key) else "key": key}
            if isinstance(value, dict) and not all(map(str.isdigit, value)):
                return named | value | named
            if isinstance(value, str) and is_image(value) and is_prose(key):
                return {"image": value, "caption": key}
            return named | {"caption": value}
        if isinstance(value, list):
            names = self.header or [str(number + 1) for number in range(len(value))]
            return dict(zip(names, value, strict=False))
        if not isinstance(value, dict):
            return {"text": value}
        shown = images_shown_in(value.get("messages") or value.get("conversations"))
        return {"image": shown} | value if shown and not ranked(list(value), IMAGE_NAMES) else value


def find_tables(outline: Any, search: Search) -> list[JsonTable]:
    if not isinstance(outline, dict):
        return []
    found = list(_tables(outline, (), search))
    is_row = any(isinstance(v, str) and is_image(v) and not is_prose(k) for k, v in outline.items())
    if is_row and not any(_names_images(table, search) for table in found):
        return [JsonTable((), "row", [outline])]
    return found or [_sampled(JsonTable((), "keyed", []), outline)]


def _sampled(table: JsonTable, node: Any) -> JsonTable:
    members = node.items() if isinstance(node, dict) else (("", member) for member in node)
    return replace(table, sample=[table.row(*member) for member in islice(members, SAMPLE_ROWS)])


def _tables(node: Any, path: tuple[str, ...], search: Search) -> Iterator[JsonTable]:
    if isinstance(node, list) and node:
        yield _sampled(JsonTable(path, "list", []), node)
    if not isinstance(node, dict) or not node:
        return
    keys = list(islice(node, SAMPLE_ROWS))
    is_sectioned = any(plain(key) in USUAL_SECTIONS for key in keys)
    if any(is_image(key) for key in keys) or (not is_sectioned and _are_references(keys, search)):
        yield _sampled(JsonTable(path, "keyed", []), node)
    elif isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):  # pandas'
        header = list(map(str, node["columns"]))
        yield _sampled(JsonTable((*path, "data"), "list", [], header), node["data"])
    elif columns := _columns(node, search):
        yield from (JsonTable((*path, name), "column", []) for name in columns)
    elif all(_is_row(node[key]) for key in keys):
        yield _sampled(JsonTable(path, "keyed", []), node)
    else:  # an outline shows only the first of many sections, and the others are taken to be alike
        many = len(keys) == SAMPLE_ROWS
        for key in keys:
            yield from _tables(node[key], (*path, ANY if many else key), search)


def _are_references(cells: Sequence[Any], search: Search) -> bool:
    names = [image_name(cell) for cell in cells[:SAMPLE_ROWS]]
    return any(is_image(n) or is_url(n) for n in names) or search.share(names, False) >= 0.5


def _is_row(node: Any) -> bool:
    if not isinstance(node, dict) or all(map(str.isdigit, node)):
        return False
    names = {key: cell for key, cell in node.items() if isinstance(cell, str | int)}
    return bool(ranked(list(names), IMAGE_NAMES)) or any(map(is_image, names.values()))


def _columns(node: dict[str, Any], search: Search) -> list[str]:
    """Lists side by side, or objects with the same numbers for keys, as pandas writes them."""
    columns = {
        name: list(islice(cells.values() if isinstance(cells, dict) else cells, SAMPLE_ROWS))
        for name, cells in node.items()
        if isinstance(cells, list) or (isinstance(cells, dict) and all(map(str.isdigit, cells)))
    }
    for cells in columns.values():
        if cells and not isinstance(cells[0], dict | list) and _are_references(cells, search):
            alike = [name for name, other in columns.items() if len(other) == len(cells)]
            of_text = [name for name in alike if any(map(is_prose, captions_in(columns[name])))]
            return alike if len(alike) > 1 and (of_text or ranked(alike, CAPTION_NAMES)) else []
    return []


def _names_images(table: JsonTable, search: Search) -> bool:
    if table.kind != "list":
        return True
    fields = fields_of(table.sample)
    if any(plain(last_name(n)) in IMAGE_NAMES or any(map(is_image, c)) for n, c in fields.items()):
        return True
    # The numbers of COCO's licences and categories may be those of images by chance.
    is_about_others = table.name in ("licenses", "categories")
    return not is_about_others and any(_are_references(c, search) for c in fields.values())


def _has_text(table: JsonTable) -> bool:
    fields = fields_of(table.sample)
    return table.kind != "list" or any(
        plain(name) in CAPTION_NAMES or any(map(is_prose, captions_in(cells)))
        for name, cells in fields.items()
    )


def _foreign_key(table: JsonTable) -> str | None:
    return next((n for n in fields_of(table.sample) if _FOREIGN_KEY.fullmatch(plain(n))), None)


def _file_field(table: JsonTable) -> str | None:
    fields = fields_of(table.sample)
    files = [name for name, cells in fields.items() if any(map(is_image, cells))]
    return next(iter(ranked(files, IMAGE_NAMES) + files), None)


def id_fields(images: JsonTable, notes: JsonTable | None) -> tuple[str, str, str]:
    """An image's id in the list of images, the same in the captions, and its file's name."""
    foreign = (notes and _foreign_key(notes)) or "image_id"
    own = ranked(list(fields_of(images.sample)), ("id", plain(foreign), "key"))
    return next(iter(own), "id"), foreign, _file_field(images) or "file_name"


def pick_tables(
    found: list[JsonTable], search: Search
) -> tuple[list[JsonTable], JsonTable | None, JsonTable | None]:
    """The tables to read; and if they are to be joined, those of the images and the captions."""
    if len(found) == 1 and found[0].name != "images":
        return found, None, None
    if columns := [table for table in found if table.kind == "column"]:
        return [table for table in columns if table.path[:-1] == columns[0].path[:-1]], None, None
    listings = [t for t in found if t.name == "images"] or list(filter(_file_field, found))
    notes = [t for t in found if t not in listings and t.name == "annotations"]
    notes = notes or [t for t in found if t not in listings and _foreign_key(t) and _has_text(t)]
    if len(listings) == 1 and len(notes) == 1 and _foreign_key(notes[0]):
        return [listings[0], notes[0]], listings[0], notes[0]
    if len(listings) == 1 and not notes and listings[0].name == "images":
        names = set(map(plain, fields_of(listings[0].sample)))
        if names & {"filename", "cocourl"} and names & {"sentences", "captions", "caption"}:
            return listings, listings[0], None
    pairs = [table for table in found if _names_images(table, search) and _has_text(table)]
    usual = [table for table in found if table.name in USUAL_SECTIONS]
    return pairs or usual or found[:1], None, None
