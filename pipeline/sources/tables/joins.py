"""Two tables read as one: the first lists the images, and the second has their captions by id."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any

from pipeline.core.errors import TesseraError
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.tables.cells import DAMAGED, Row, image_name, is_image, parsed, plain, ranked
from pipeline.sources.tables.fields import SAMPLE_ROWS, Fields, fields_of, has_captions, words_of
from pipeline.sources.tables.formats import Rows

MOST_TABLES = 30
_FOREIGN_KEY = re.compile(r"(image|img|photo|picture|pic|file)(ids?|keys?)")


@dataclass(frozen=True)
class Join:
    """The table of captions for a table of images, and the field of ids in each."""

    captions: Path
    own_key: str
    foreign_key: str

    def rows(self, images: Rows, captions: Rows) -> Iterator[Row]:
        by_id, seen = MultiMap(), MultiMap()
        for number, row in enumerate(captions, 1):
            if DAMAGED in row:
                yield row
            else:
                ids = _ids(row.get(self.foreign_key)) or [f"(none, in row {number})"]
                by_id.extend((key, dict(row)) for key in ids)
        for row in images:
            seen.extend([(key := _id(row.get(self.own_key)), None)])
            yield from (notes | dict(row) for notes in by_id[key] or [{}])
        for key, _ in by_id.in_order():
            if not seen[key]:
                place = f"{self.captions.name}, {self.foreign_key} {key}"
                yield {DAMAGED: (place, "no image has this id", "missing_image")}


def find_joins(
    paths: Sequence[Path], rows_of: Callable[..., Rows], ids_resolve: bool
) -> list[tuple[Path, Join]]:
    """Each table of images, with the table of captions that has its ids.

    If the ids lead to images by themselves, only a list that gives them to other files counts.
    """
    samples = {p: _sample(p, rows_of) for p in paths} if 1 < len(paths) <= MOST_TABLES else {}
    listings = [p for p in samples if any(any(map(is_image, c)) for c in samples[p].values())]
    notes = [path for path in samples if path not in listings and has_captions(samples[path])]
    joins = [
        (listing, Join(path, *keys))
        for listing, path in product(listings, notes)
        if (keys := _keys(samples[listing], samples[path]))
        and (not ids_resolve or _overrules(samples[listing], *keys))
        and _has_ids(rows_of(listing, only=keys[0]), keys[0], samples[path][keys[1]])
    ]
    # Ids may start again in each split, so train_texts goes with train_imgs alone.
    words = {p: words_of(f"{p.parent.name} {p.name.partition('.')[0]}") for p in samples}
    fit = {(own, join.captions): len(words[own] & words[join.captions]) for own, join in joins}
    return [
        (own, join)
        for own, join in joins
        if all(fit[own, join.captions] >= n for p, n in fit.items() if {own, join.captions} & {*p})
    ]


def _sample(path: Path, rows_of: Callable[[Path], Rows]) -> Fields:
    try:
        return fields_of(list(islice(rows_of(path), SAMPLE_ROWS)))
    except (TesseraError, OSError):
        return {}


def _keys(images: Fields, captions: Fields) -> tuple[str, str] | None:
    """By names alone, since any two columns of small numbers have values in common."""
    for foreign in filter(lambda name: _FOREIGN_KEY.fullmatch(plain(name)), captions):
        if own := ranked(list(images), (plain(foreign), plain(foreign)[:-1], "id", "key", "1")):
            return own[0], foreign
    shared = [n for n in images if n in captions and words_of(n) & {"id", "uid", "uuid", "key"}]
    return (shared[0], shared[0]) if len(shared) == 1 else None


def _overrules(listing: Fields, own_key: str, foreign_key: str) -> bool:
    files = next(cells for cells in listing.values() if any(map(is_image, cells)))
    pairs = zip(listing[own_key], files, strict=False)
    agrees = all(_id(key).lstrip("0") in image_name(file) for key, file in pairs)
    is_foreign = _FOREIGN_KEY.fullmatch(plain(foreign_key)) is not None
    return is_foreign and not (agrees or has_captions(listing))


def _has_ids(listing: Rows, field: str, cells: list[Any]) -> bool:
    wanted = {key for cell in cells for key in _ids(cell)}
    return any(_id(row.get(field)) in wanted for row in listing)


def _id(cell: Any) -> str:
    return image_name(cell).removesuffix(".0")


def _ids(cell: Any) -> list[str]:
    cell = parsed(cell)
    return list(filter(None, map(_id, cell if isinstance(cell, list) else [cell])))
