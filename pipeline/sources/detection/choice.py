"""Which of a folder's tars, tables and caption files to read.

The likeliest place of captions is read as it is. Every other file that may hold pairs is read if it
adds any, or else left out with a reason. So no stray file can outweigh a data set.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from pipeline.sources.base import InFile, Source, SourceOptions, Undecided
from pipeline.sources.detection.candidates import ABOUT_PAIRS, Candidates
from pipeline.sources.detection.survey import Known, survey
from pipeline.sources.files.paths import is_caption_name
from pipeline.sources.files.tree import Tree
from pipeline.sources.kinds.folder import Folder
from pipeline.sources.kinds.table import Table
from pipeline.sources.kinds.tars import IMAGE, Tar
from pipeline.sources.kinds.webdataset import WebDataset
from pipeline.sources.layout import NAME_IT, Layout, LeftOut
from pipeline.sources.matching.sidecars import Strays, is_json_name, read_json
from pipeline.sources.tables.fields import SAMPLE_ROWS, JsonCaptions, idle_keys

_METADATA = re.compile(r"metadata\.(csv|tsv|jsonl|parquet)", re.I)
LARGEST_DOCUMENT = 2**24


def describe_files(tree: Tree, options: SourceOptions, left_out: LeftOut) -> Layout:
    choice = _Choice(tree, options, left_out)
    choice.take_the_likeliest_tables()
    choice.take_caption_files()
    choice.take_tables_that_add_pairs()
    choice.stop_or_note_refusals()
    return choice.layout()


class _Choice:
    def __init__(self, tree: Tree, options: SourceOptions, left_out: LeftOut) -> None:
        self.tree, self.root, self.options, self.left_out = tree, tree.roots[0], options, left_out
        self.found = survey(tree, left_out)
        self.metadata = {path for path in self.found.tables if _METADATA.fullmatch(path.name)}
        self.candidates = Candidates(
            self.root, options, self.found.images > 0 and not self.metadata
        )
        self.untried = self.found.tables
        self.tables: list[Table] = []
        self.strays: Strays | None = None

    def take_the_likeliest_tables(self) -> None:
        """Metadata; or any that is named like a table, if the images have no caption files."""
        if self.found.tars and not self.found.images:
            return
        if self.metadata:
            self.tables = list(filter(None, map(self.candidates.open, sorted(self.metadata))))
            self.untried = [path for path in self.untried if path not in self.metadata]
        elif not self.found.with_text:
            self.tables, self.untried = self.candidates.tables(self.untried, all_of_them=True), []

    def take_caption_files(self) -> None:
        """Those beside their images, and those apart if tables leave most images without."""
        strays = Strays(self.tree, self._lenient_unless(not self._has_captions()))
        tables = self._tables_of_captions()
        labels = sorted({table.path for table in self.tables} - {table.path for table in tables})
        apart = strays.example and (strays.are_prose or not labels) and self._most_lack_captions()
        if apart or self.found.with_text or not self.tables:
            # Labels yield to sentences, so their tables must now show that they add pairs.
            self.strays, self.tables, self.untried = strays, tables, self.untried + labels
            self.tree.include(strays.image_root if strays.example else None)
        if self.found.with_text or strays.are_prose:
            naming = [t.path for t in tables if not (t.columns.embedded or t.columns.names_texts)]
            outranked = (f"any caption file of an image in {path}" for path in naming)
            self.left_out.add("the table outranks it.", *outranked)

    def take_tables_that_add_pairs(self) -> None:
        thorough = self._most_lack_captions() and not self._has_strays()
        tables = self.candidates.tables(
            list(filter(self._is_free, self.untried)), all_of_them=False
        )
        documents = self.candidates.documents(self._documents(thorough), thorough)
        tables += [table for table in documents if not (table.columns.holds_labels and self.tables)]
        captioned = Known(self._captioned_images() if tables else ())
        for table in tables:
            if not (table.columns.embedded or table.columns.holds_pairs):
                self.left_out.add("its first rows have no captions for images here.", table.path)
            elif captioned.are_repeated_by(table.images()):
                self.left_out.add("its images have captions in other files.", table.path)
            else:
                self.tables.append(replace(table, captioned=captioned))
        if self.tables and not (self.found.with_text or self._has_strays()):
            self.strays = None

    def stop_or_note_refusals(self) -> None:
        """A table that cannot be read stops the work if no tar or caption file can stand in."""
        found, needs_captions = self.found, self.options.needs_captions
        refusals = {p: error for p, error in self.candidates.refusals.items() if self._is_free(p)}
        can_go_on = found.tars or found.with_text or self._has_strays()
        if not can_go_on and (needs_captions or not found.images):
            for error in refusals.values():
                if isinstance(error, Undecided) and not self._tables_of_captions():
                    raise error
            for path, error in refusals.items():
                if path in self.metadata or not (self.tables or found.images):
                    raise error
        for path, error in refusals.items():
            if needs_captions or isinstance(error, ABOUT_PAIRS):
                self.left_out.add(error, path)

    def layout(self) -> Layout:
        """A table that holds its images stays out of the folder, so that it can be deferred."""
        tars = list(self._tars_that_add_images())
        members: list[Source] = [WebDataset(tars, self.options)] if tars else []
        if self.found.images or self._has_strays() or not (tars or self.tables):
            members += [table for table in self.tables if table.columns.embedded]
            members.append(self._folder([t for t in self.tables if not t.columns.embedded]))
        else:
            members += self.tables
        is_watched = self.tree.chosen or [member.kind for member in members] == ["folder"]
        return Layout(members, [] if is_watched else [f"{self.root}/"], self.left_out)

    def _folder(self, tables: list[Table]) -> Folder:
        tables.sort(key=lambda table: table.columns.holds_labels)
        folder = Folder(self.tree, self.options, tables, self.strays)
        with_json = (own for _, _, own in folder.captioned() if any(map(is_json_name, own)))
        sample = list(islice(with_json, SAMPLE_ROWS if self.found.has_json else 0))
        only_json = any(all(map(is_json_name, own)) for own in sample)
        options = self._lenient_unless(only_json and not self._has_captions())
        paths = islice(filter(is_json_name, chain.from_iterable(sample)), SAMPLE_ROWS)
        documents = [read_json(path, options.encoding) for path in paths]
        in_json = JsonCaptions(f"the JSON files in {self.root}", documents, options)
        if not (self.tables or self.found.tars):
            first = islice(folder.captioned(), SAMPLE_ROWS)
            fields = (
                Path(p).name.partition(".")[2] for _, file, own in first for p in (file, *own)
            )
            idle = idle_keys(options, chain(fields, in_json.fields))
            self.left_out.add(f"{self.root} has no such field.", *idle)
        return replace(folder, in_json=in_json)

    def _tars_that_add_images(self) -> Iterator[Path]:
        """Beside loose pairs, a tar may be the download that they were unpacked from."""
        has_pairs = self.found.with_text or self.tables or self._has_strays()
        if not (self.found.tars and self.found.images and has_pairs):
            yield from self.found.tars
            return
        loose = Known(place + name for place, images, _ in self.tree for name in images)
        for path in self.found.tars:
            with tempfile.TemporaryFile() as buffer:
                tar = Tar(path, buffer, None)
                images = (tar.content(at) for _, kind, at in tar.members() if kind == IMAGE)
                if loose.are_repeated_by(images) and not tar.faults:
                    self.left_out.add("it adds no images to those that lie unpacked.", path)
                else:
                    yield path

    def _documents(self, thorough: bool) -> Iterator[Path]:
        for path in (Path(name) for name, _ in self.found.documents.in_order()):
            if not (self._is_free(path) and os.path.isfile(path)):  # noqa: PTH113
                continue
            if thorough or path.stat().st_size <= LARGEST_DOCUMENT:
                yield path
            else:
                self.left_out.add(f"it is large, and most images have captions. {NAME_IT}", path)

    def _captioned_images(self) -> Iterator[str]:
        for table in self._tables_of_captions():
            images = () if table.columns.embedded else table.images()
            yield from (image.path for image in images if isinstance(image, InFile))
        if not self.options.caption_column:  # a table with that column outranks caption files
            strays = self.strays if self.strays and self.strays.hold_captions else None
            for _, file, own in Folder(self.tree, self.options, (), strays).captioned():
                if any(is_caption_name(path) or not self._is_free(path) for path in own):
                    yield file

    def _most_lack_captions(self) -> bool:
        """Of the loose images, counting a row as an image."""
        tables = [table for table in self._tables_of_captions() if not table.columns.embedded]
        rows = chain.from_iterable(table.rows for table in tables)
        needed = (self.found.images + 1) // 2 - self.found.with_text
        return needed > 0 and next(islice(rows, needed - 1, None), None) is None

    def _lenient_unless(self, captions_depend_on_it: bool) -> SourceOptions:
        """With captions in hand, a doubt about other files is no reason to stop."""
        return (
            self.options if captions_depend_on_it else replace(self.options, needs_captions=False)
        )

    def _has_captions(self) -> bool:
        return bool(self.found.with_text or self._tables_of_captions())

    def _tables_of_captions(self) -> list[Table]:
        """Rather than of labels."""
        return [t for t in self.tables if not t.columns.holds_labels or t.path in self.metadata]

    def _has_strays(self) -> bool:
        return bool(self.strays and self.strays.example)

    def _is_free(self, path: str | Path) -> bool:
        """Whether it is no image's own caption file."""
        return not (self.strays and self.strays.has_image(path))
