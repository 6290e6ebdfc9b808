"""Open the files of a folder that may be tables, and keep the errors of those that are none."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from pipeline.core.errors import TesseraError
from pipeline.sources.base import OnlyUrls, Search, Undecided
from pipeline.sources.detection.survey import Survey
from pipeline.sources.kinds.table import Table, local_rows, open_table
from pipeline.sources.layout import NAME_IT
from pipeline.sources.matching.locate import LocalSearch
from pipeline.sources.tables.joins import Join, find_joins

MOST_MISSES, LARGEST_DOCUMENT = 30, 2**24
ABOUT_PAIRS = (OnlyUrls, Undecided)  # the errors which show that a file holds pairs


class Candidates:
    def __init__(self, found: Survey) -> None:
        self._found, self._options = found, found.options
        self.refusals: dict[Path, Exception] = {}

    def open(self, path: Path, join: Join | None = None) -> Table | None:
        search = None if join else LocalSearch(path, self._options.image_root, self._found.root)
        try:
            table = open_table(path, self._options, search, join)
        except (TesseraError, OSError) as error:
            self.refusals[path] = error
            return None
        # Loose images are read anyway, so a table that names them is of use only for its captions.
        is_of_use = table.columns.captions or table.columns.embedded or not self._found.images
        return table if is_of_use or path in self._found.metadata else None

    def tables(self, paths: list[Path], all_of_them: bool) -> list[Table]:
        """Of files that are named like tables. Two that share ids may be joined."""
        tables = _opened(paths, self.open, len(paths) if all_of_them else MOST_MISSES)
        for path in sorted({*paths} - {table.path for table in tables} - {*self.refusals}):
            self.refusals[path] = TesseraError("not opened, since many like it hold no pairs.")
        ids_resolve = any(t.columns.finds_images and not t.columns.holds_labels for t in tables)
        if len(tables) == len(paths) and ids_resolve:
            return tables
        joins = find_joins(paths, partial(local_rows, options=self._options), ids_resolve)
        used = {path for listing, join in joins for path in (listing, join.captions)}
        self.refusals = {path: error for path, error in self.refusals.items() if path not in used}
        joined = filter(None, (self.open(path, join) for path, join in joins))
        return [*(table for table in tables if table.path not in used), *joined]

    def documents(self, have_tables: bool) -> list[Table]:
        """Of other JSON and text files. Most are no tables, which needs no saying."""
        found = self._found
        thorough = 2 * found.with_text < found.images and not found.strays.example

        def of_pairs(path: Path) -> Table | None:
            if path.stat().st_size > LARGEST_DOCUMENT and (have_tables or not thorough):
                found.left_out.add(f"it is large, and other files have captions. {NAME_IT}", path)
                return None
            table = self.open(path) if thorough or self._looks_like_pairs(path) else None
            if not isinstance(self.refusals.get(path), ABOUT_PAIRS):
                self.refusals.pop(path, None)
            is_label = table and have_tables and table.columns.holds_labels
            return table if table and table.columns.holds_pairs and not is_label else None

        return _opened((Path(p) for p, _ in found.documents.in_order()), of_pairs, MOST_MISSES)

    def _looks_like_pairs(self, path: Path) -> bool:
        """A glance that looks for no images, which would take a listing of them all."""
        try:
            return open_table(path, self._options, Search(str(path))).columns.is_worded
        except (TesseraError, OSError) as error:
            return isinstance(error, ABOUT_PAIRS)


def _opened(
    paths: Iterable[Path], open_one: Callable[[Path], Table | None], most_misses: int
) -> list[Table]:
    """Gives up on an extension after many misses: there may be such a file for every image."""
    tables, misses = list[Table](), Counter[str]()
    for path in paths:
        if misses[path.suffix] <= most_misses + len(tables) and (table := open_one(path)):
            tables.append(table)
        else:
            misses[path.suffix] += 1
    return tables
