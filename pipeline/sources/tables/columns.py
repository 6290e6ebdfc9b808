"""Which of a table's fields hold the images and the captions: by name first, then by evidence."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import PurePosixPath
from typing import Any

from pipeline.core.errors import TesseraError
from pipeline.sources.base import Locator, Search, SourceOptions, Undecided
from pipeline.sources.files import paths
from pipeline.sources.files.paths import is_caption_name, is_url
from pipeline.sources.tables import cells
from pipeline.sources.tables.advice import download_first
from pipeline.sources.tables.cells import CAPTION_NAMES, IMAGE_NAMES, URL_NAMES, Row, plain, ranked
from pipeline.sources.tables.fields import (
    SAMPLE_ROWS,
    Fields,
    caption_fields,
    cell_of,
    fields_of,
    given_field,
    has_captions,
    last_name,
    listed,
    may_hold_captions,
    parent_of,
    prose_fields,
    tie,
    words_of,
)
from pipeline.sources.tables.formats import Rows

_IMAGE_WORDS = {"image", "img", "photo", "pic", "picture", "file", "filename", "path"}
_IDENTIFIERS = ("key", "id", "name", "uid", "uuid", "stem")
_NUMBERS_OF_OTHER_THINGS = {
    *("width", "height", "w", "h", "label", "class", "category", "caption", "comment", "annotator"),
    *("user", "score", "rank", "seed", "x", "y", "sentence", "region", "split"),
}


@dataclass(frozen=True)
class Columns:
    """All that is guessed about a table, from its first rows."""

    image: str
    captions: list[str]
    locator: Locator
    embedded: bool  # whether the table holds the images themselves
    name: str | None  # a column that names embedded images
    folder: str | None  # a column that tells images of one name apart
    names_texts: bool  # whether the captions' column has the paths of caption files
    holds_labels: bool
    """Whether its captions are single words, numbers or URLs, and are not called captions."""
    is_worded: bool  # whether its captions are words rather than checksums or numbers
    other_prose: list[str]

    @property
    def finds_images(self) -> bool:
        return self.embedded or self.locator.share > 0

    @property
    def holds_pairs(self) -> bool:
        return self.is_worded and self.finds_images


def choose_columns(rows: Rows, options: SourceOptions) -> Columns:
    sample = list(islice((row for row in rows if cells.DAMAGED not in row), SAMPLE_ROWS))
    if not sample:
        raise TesseraError(
            f"{rows.search.name} has no rows of images and captions that can be read. "
            "See docs/data.md for the kinds of source."
        )
    if rows.document and (rows.document.is_joined or list(sample[0]) == ["image", "caption"]):
        options = replace(options, image_column=None, caption_column=None)
    fields = fields_of(sample)
    image, captions, others = _choose(rows, fields, options)
    if embedded := _holds_bytes(fields[image]):
        locator, folder = rows.search.locator([]), None
    else:
        locator, folder = _locate(sample, image, fields, rows.search)
    name = next(iter(ranked(others, (*IMAGE_NAMES, "name", "key", "id"))), None)
    chosen = {name: [cell_of(row, name) for row in sample] for name in captions}
    names_texts = not embedded and any(_names_texts(fields.get(name, [])) for name in captions)
    labels = not (options.caption_column or names_texts or has_captions(chosen))
    texts = [text for row in sample for text in captions_of(row, captions, options)]
    worded = 2 * sum(cells.is_worded(text[: cells.LONGEST_NAME]) for text in texts) > len(texts)
    taken = tuple(f"{name}." for name in (image, *captions))
    prose = [name for name in prose_fields(fields) if not f"{name}.".startswith(taken)]
    return Columns(
        image, captions, locator, embedded, name, folder, names_texts, labels, worded, prose
    )


def _choose(rows: Rows, fields: Fields, options: SourceOptions) -> tuple[str, list[str], list[str]]:
    """The field of images, those of captions, and all but the images and URLs."""
    search, where = rows.search, rows.search.name
    urls = [n for n in fields if plain(n) not in CAPTION_NAMES and _are_urls(fields[n])]
    # YFCC has the address of a photo's page as well as that of the photo.
    urls.sort(key=lambda n: (not paths.is_image_name(str(fields[n][0])), plain(n) not in URL_NAMES))
    if options.image_column:
        image: str | None = given_field(where, fields, options.image_column, "image_column")
    else:
        image = _image_field(fields, urls, search)
    others = {name: fields[name] for name in fields if name != image and name not in urls}
    if not others and image not in (None, *urls):
        others = {name: fields[name] for name in urls}
    if options.caption_column:
        captions = [given_field(where, fields, options.caption_column, "caption_column")]
    else:  # without images, a tie between captions is beside the point: it may be a licence
        captions = caption_fields(where, others, options) if image or urls else []
        captions = captions or _only_text(others)
        captions = captions or [name for name in others if _names_texts(others[name])][:1]
    embedded = image is not None and _holds_bytes(fields[image])
    if urls and not embedded and not _is_downloaded(image, fields, urls, search, options):
        url = image if image and image in urls else urls[0]
        raise download_first(rows, list(fields), url, captions)
    if image is None or (not captions and options.needs_captions):
        what, more = "caption", ""
        if image is None:
            what, more = "image", ", and filter_pairs.image_root if the images lie elsewhere"
        raise TesseraError(
            f"{where}: cannot tell which column holds the {what}s. Its columns are "
            f"{listed(list(fields))}. Set filter_pairs.{what}_column{more}."
        )
    return image, captions, list(others)


def captions_of(row: Row, fields: list[str], options: SourceOptions) -> list[str]:
    found = (cells.sentences_in(cell_of(row, name), options.encoding) for name in fields)
    return [text for texts in found for text in texts]


def reference(row: Row, image: str, folder: str | None) -> str:
    name = cells.image_name(cell_of(row, image))
    return f"{cells.image_name(cell_of(row, folder))}/{name}" if folder and name else name


def _locate(
    sample: Sequence[Row], image: str, fields: Fields, search: Search
) -> tuple[Locator, str | None]:
    try:
        return search.locator(_names(fields[image])), None
    except Undecided:
        for folder in fields:
            names = [reference(row, image, folder) for row in sample]
            with suppress(Undecided):
                if folder != image and (locator := search.locator(names)).share >= 0.5:
                    return locator, folder
        raise


def _names(column: list[Any]) -> list[str]:
    members = (part for cell in column for part in (cell if isinstance(cell, list) else [cell]))
    return list(filter(None, map(cells.image_name, members)))


def _holds_bytes(column: list[Any]) -> bool:
    return any(cells.image_bytes(cell) is not None for cell in column)


def _image_field(fields: Fields, urls: list[str], search: Search) -> str | None:
    top = [name for name in fields if parent_of(name, fields) is None]
    known = ranked(top, IMAGE_NAMES)
    known += [n for n in fields if n not in top and plain(last_name(n)) in IMAGE_NAMES]
    known = [n for n in known if n in top or not words_of(n) & paths.AUXILIARY]
    usable = known + [n for n in fields if n not in known and plain(n) not in CAPTION_NAMES]
    usable = [n for n in usable if not any(parent_of(other, fields) == n for other in fields)]
    binary = [n for n in usable if _holds_bytes(fields[n])]
    pictures = [
        name
        for name in binary
        if any(paths.looks_like_an_image(cells.image_bytes(cell) or b"") for cell in fields[name])
    ]
    if embedded := pictures or [name for name in binary if name in known]:
        return embedded[0] if embedded[0] in known else _one_of(embedded, search)
    names = {name: _names(fields[name]) for name in fields}
    files = [n for n in usable if 2 * sum(map(cells.is_image, names[n])) >= len(names[n]) > 0]
    if files and files[0] in known:
        # Of a bare name and a path to the same file, the path finds it.
        whole = [n for n in files if n in known and re.search(r"[/\\]", names[n][0])]
        is_same = whole and PurePosixPath(names[whole[0]][0]).name == names[files[0]][0]
        if is_same or search.share(names[files[0]]) > 0:
            return whole[0] if is_same else files[0]
        usable = [n for n in usable if n in known or n in urls or plain(n) in _IDENTIFIERS]
        return _resolving(usable, names, known, urls, search) or files[0]
    # A title that was taken for the header may have called the images' column "Captions".
    last = [n for n in top if names[n] and all(map(cells.is_image, names[n]))]
    if present := [name for name in files if search.share(names[name]) > 0]:
        present = [name for name in present if len(set(names[name])) > 1] or present
        return _one_of(_distinct(present, names), search)
    found = _resolving(usable + last, names, known, urls, search)
    return found or next(iter(files + [n for n in known if n in usable] + last + binary), None)


def _resolving(
    usable: list[str],
    names: dict[str, list[str]],
    known: list[str],
    urls: list[str],
    search: Search,
) -> str | None:
    """The field whose ids, stems or URLs are the names of images that are there."""

    def may_be_chance(name: str) -> bool:  # row 3 of a table is not 3.jpg
        is_numbered = all(value.removesuffix(".0").isdigit() for value in names[name])
        is_constant = len(set(names[name])) == 1 < len(names[name])
        is_other = bool(known and plain(name) != "key") or words_of(name) & _NUMBERS_OF_OTHER_THINGS
        return is_numbered and bool(is_other or is_constant)

    for group in (
        [name for name in usable if name in known],
        [name for name in usable if words_of(last_name(name)) & _IMAGE_WORDS],
        [name for name in usable if not may_be_chance(name)],
    ):
        shares = {n: search.share(names[n], thorough=n in known) for n in group if names[n]}
        if best := [name for name, share in shares.items() if share == max(shares.values()) >= 0.5]:
            if best[0] in known:
                return best[0]
            best = [name for name in best if name not in urls] or best[:1]
            worded = [n for n in best if not names[n][0].isdigit()]
            best = worded or ranked(best, _IDENTIFIERS)[:1] or best
            return _one_of(_distinct(best, names), search)
    return None


def _distinct(fields: list[str], names: dict[str, list[str]]) -> list[str]:
    """Without the fields whose names are the ends of another's paths."""
    kept: list[str] = []
    for field in sorted(fields, key=lambda name: -len(names[name][0])):
        ends = [f"/{name}" for name in names[field]]
        if not any(all(map(str.endswith, (f"/{n}" for n in names[k]), ends)) for k in kept):
            kept.append(field)
    return [field for field in fields if field in kept]


def _one_of(rivals: list[str], search: Search) -> str:
    rivals = [name for name in rivals if not words_of(name) & paths.AUXILIARY] or rivals
    if len(rivals) > 1:
        raise tie(search.name, rivals, "image")
    return rivals[0]


def _is_downloaded(
    image: str | None, fields: Fields, urls: list[str], search: Search, options: SourceOptions
) -> bool:
    """Beside URLs, a column of names is no sign that anything was downloaded."""
    if image is None:
        return False
    names = _names(fields[image])
    if image not in urls and (options.image_column or options.image_root):
        return True
    is_usual = plain(image) in IMAGE_NAMES and any(map(cells.is_image, names))
    return search.share(names) > 0 or (is_usual and search.any_image() is not None)


def _are_urls(column: list[Any]) -> bool:
    return 2 * sum(isinstance(c, str) and is_url(c[:99].strip()) for c in column) > len(column)


def _names_texts(column: list[Any]) -> bool:
    return bool(column) and all(isinstance(c, str) and is_caption_name(c[-16:]) for c in column)


def _only_text(fields: Fields) -> list[str]:
    """Beside the images, a single column of text holds the captions, however short."""
    if len(fields) != 1:
        return []
    ((name, column),) = fields.items()
    texts = cells.captions_in(column)
    is_text = any(re.search(r"[^\W\d]", text) for text in texts)
    return [name] if is_text and may_hold_captions(name) else []
