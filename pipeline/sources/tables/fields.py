"""The fields of rows, nested ones too, and which of them holds the captions."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import median
from typing import Any

from pipeline.core.errors import TesseraError
from pipeline.sources.base import SourceOptions, Undecided
from pipeline.sources.files.paths import is_image_name
from pipeline.sources.files.tree import field_of
from pipeline.sources.tables.cells import (
    CAPTION_NAMES,
    LONGEST_NAME,
    Row,
    captions_in,
    is_empty,
    is_prose,
    parsed,
    plain,
    ranked,
)

SAMPLE_ROWS = 64
DEEPEST, MOST_NAMED = 8, 30
Fields = dict[str, list[Any]]
"""The filled cells of a sample of rows, by field. A nested one is named like `regions.phrase`."""

_NEVER_CAPTIONS = {
    *("author", "photographer", "creator", "artist", "user", "username", "owner", "annotator"),
    *("license", "licence", "copyright", "credit", "attribution", "date", "time", "timestamp"),
    *("camera", "exif", "error", "status", "negative", "question", "split", "subset"),
    *("partition", "url"),
}
_SELDOM_CAPTIONS = {
    *("tags", "keywords", "category", "categories", "class", "classes", "labels", "tokens"),
    *("instruction", "system", "location", "name"),
}
_CAPTION_WORDS = {"caption", "captions", "description", "descriptions", "prompt", "text", "alt"}
_SURE_NAMES = CAPTION_NAMES[: CAPTION_NAMES.index("comment")]
ROWS_THAT_SHOW_A_CONSTANT = 8
_REQUEST = re.compile(
    r"<image>|^(please )?(describe|caption|write|provide|give|what)\b"
    r".{0,80}\b(th(is|e) (image|picture|photo)|caption|description)",
    re.I,
)


def fields_of(rows: Sequence[Row]) -> Fields:
    fields: Fields = {}
    for row in rows:
        for name, cell in _nested(row, 0):
            fields.setdefault(name, []).extend([] if is_empty(cell) or cell in ("", []) else [cell])
    return fields


def _nested(row: Row, depth: int) -> Iterator[tuple[str, Any]]:
    for name, cell in row.items():
        yield str(name), cell
        if depth < DEEPEST and (inner := _mappings_in(cell)):
            keys = list(dict.fromkeys(key for each in inner for key in each))[:SAMPLE_ROWS]
            below = _nested(
                {key: cell_of({name: cell}, f"{name}.{key}") for key in keys}, depth + 1
            )
            yield from ((f"{name}.{key}", value) for key, value in below)


def _mappings_in(cell: Any) -> list[Row]:
    cell = parsed(cell)
    if isinstance(cell, list):
        return [mapping for part in cell[:SAMPLE_ROWS] for mapping in _mappings_in(part)]
    is_image = isinstance(cell, Mapping) and set(cell) <= {"bytes", "path"}  # Hugging Face's
    return [cell] if isinstance(cell, Mapping) and not is_image else []


def cell_of(row: Any, field: str) -> Any:
    """Through a list, the cells of all its members. Rows need not agree on how to spell a key."""
    if isinstance(row, list):
        return [cell for part in row if (cell := cell_of(parsed(part), field)) is not None]
    if not isinstance(row, Mapping):
        return None
    if field in row:
        return row[field]
    for key, cell in row.items():
        if field.startswith(f"{key}."):
            return cell_of(parsed(cell), field[len(str(key)) + 1 :])
    return next((cell for key, cell in row.items() if plain(str(key)) == plain(field)), None)


def parent_of(field: str, fields: Fields) -> str | None:
    """The field that this one lies in. A dot alone is no sign: a CSV's header may have one."""
    outer = (field[: dot.start()] for dot in re.finditer(r"\.", field))
    return max((n for n in outer if any(map(_mappings_in, fields.get(n, ())))), default=None)


def last_name(field: str) -> str:
    return field.rpartition(".")[2]


def words_of(field: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", field)}


def listed(names: Sequence[str]) -> str:
    more = " and more" if len(names) > MOST_NAMED else ""
    return ", ".join(repr(name[:80]) for name in names[:MOST_NAMED]) + more


def tie(where: object, rivals: Sequence[str], what: str) -> Undecided:
    return Undecided(
        f"{where}: cannot tell which of {listed(rivals)} holds the {what}s to use. "
        f"Set filter_pairs.{what}_column to one of them."
    )


def called(given: str | None, files: Iterable[str]) -> list[str]:
    """Those whose field, such as `input.jpg`, is the one given, with or without its extension."""
    fields = ((file, field_of(file)) for file in (files if given else ()))
    return [file for file, f in fields if ranked([f, f.rpartition(".")[0]], [plain(given or "")])]


def idle_keys(options: SourceOptions, fields: Iterable[str]) -> list[str]:
    """Those that name none of `fields`. That is no error, as they may be for another source."""
    given = {"image_column": options.image_column, "caption_column": options.caption_column}
    names = " ".join(map(plain, fields))
    return [f"filter_pairs.{key}" for key, n in given.items() if n and plain(n) not in names]


def given_field(where: object, fields: Fields, wanted: str, key: str) -> str:
    if wanted in fields:
        return wanted
    for spelling in (plain, lambda name: plain(last_name(name))):
        for name in fields:
            if spelling(name) == plain(wanted):
                return name
    raise TesseraError(
        f"filter_pairs.{key}: {where} has no column {wanted!r}. "
        f"Its columns are {listed(list(fields))}."
    )


def caption_fields(where: object, fields: Fields, options: SourceOptions) -> list[str]:
    """By the usual names, or else the one that holds prose. Empty if none does."""
    top = [name for name in fields if parent_of(name, fields) is None]
    known = ranked(top, CAPTION_NAMES)
    numbered = [name for name in top if re.fullmatch(r"(caption|text|sentence)\d+", plain(name))]
    if numbered and not (known and plain(known[0]) in ("captions", "sentences")):
        return [name for name in known if plain(name) == "caption"] + numbered
    prose = prose_fields(fields)
    if any(not _is_misnamed(fields[name]) for name in prose):
        known = [name for name in known if not _is_misnamed(fields[name])]
    if known and (plain(known[0]) != "label" or not prose):
        cells = fields[known[0]]
        if any(map(captions_in, cells)) or not any(map(_mappings_in, cells)):
            more = re.compile(rf"{plain(known[0])}\d+")
            return known[:1] + [name for name in prose if more.fullmatch(plain(name))]
        prose = [name for name in prose if name.startswith(f"{known[0]}.")] or prose
    best = _likeliest(prose, fields)
    if len(best) > 1 and options.needs_captions:
        raise tie(where, best, "caption")
    return best if len(best) == 1 else []


def may_hold_captions(field: str) -> bool:
    """Not by `user_name` or `exif.Model`, but by `user_caption`."""
    words = words_of(field)
    if words_of(last_name(field)) & _CAPTION_WORDS:
        return not words & {"negative", "exif", "license", "licence"}
    return not words & _NEVER_CAPTIONS


def has_captions(fields: Fields) -> bool:
    """Prose, or a field with a name that nothing else has."""
    return bool(prose_fields(fields) or ranked(list(fields), _SURE_NAMES))


def _is_misnamed(cells: list[Any]) -> bool:
    """Numbers, images' names and requests to a model are no captions, whatever they are called."""
    texts = [text[:LONGEST_NAME] for text in captions_in(cells)]
    return bool(texts) and (
        all(text.isdigit() or is_image_name(text) for text in texts)
        or all(map(_REQUEST.search, texts))
    )


def prose_fields(fields: Fields) -> list[str]:
    def holds_prose(cells: list[Any]) -> bool:
        return 2 * sum(any(map(is_prose, captions_in(cell))) for cell in cells) >= len(cells) > 0

    return [
        name
        for name, cells in fields.items()
        if may_hold_captions(name) and not any(map(_mappings_in, cells)) and holds_prose(cells)
    ]


def _likeliest(names: list[str], fields: Fields) -> list[str]:
    """Each kind of evidence narrows the choice, unless it would leave nothing."""
    texts = {name: [text for cell in fields[name] for text in captions_in(cell)] for name in names}
    length = {name: median(len(text.split()) for text in texts[name]) for name in names}
    usual = ranked(list(map(last_name, names)), _SURE_NAMES)[:1]

    def excused(name: str) -> set[str]:
        """A name of many words, such as a product's, describes more than any two-word label."""
        others = [length[n] for n in length if n != name]
        is_named = any(words_of(last_name(n)) & _CAPTION_WORDS for n in length)
        return {"name"} if length[name] > 3 > max(others, default=0) and not is_named else set()

    for speaks_for in (
        lambda name: not _is_misnamed(fields[name]),
        lambda name: last_name(name) in usual,
        lambda name: words_of(last_name(name)) & _SELDOM_CAPTIONS <= excused(name),
        lambda name: bool(words_of(last_name(name)) & _CAPTION_WORDS),
        lambda name: len(fields[name]) < ROWS_THAT_SHOW_A_CONSTANT or len(set(texts[name])) > 1,
        lambda name: length[name] > 2 or max(length.values()) < 5,
    ):
        names = list(filter(speaks_for, names)) or names
    return [
        name for at, name in enumerate(names) if all(texts[name] != texts[n] for n in names[:at])
    ]


class JsonCaptions:
    """The captions in JSON files that each describe one image, judged by a sample of them."""

    def __init__(self, where: object, sample: Sequence[Row], options: SourceOptions) -> None:
        fields, wanted = fields_of(sample), options.caption_column
        # The key is for every table in a list of sources, and so may be meant for another.
        given = [n for n in fields if wanted and plain(wanted) in (plain(n), plain(last_name(n)))]
        self.is_given = bool(given)
        self.fields = given[:1] or caption_fields(where, fields, options)

    def __call__(self, about: Row) -> list[str]:
        own = captions_in([cell_of(about, field) for field in self.fields])
        return own if own or self.is_given else captions_in(about)
