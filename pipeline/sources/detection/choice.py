"""Which of a folder's tars, tables and caption files to read.

The likeliest place of captions is read as it is. Every other file that may hold pairs is read if it
adds any, or else left out with a reason. So no stray file can outweigh a data set.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from pipeline.sources.base import InFile, Source, Undecided
from pipeline.sources.detection.candidates import ABOUT_PAIRS, Candidates
from pipeline.sources.detection.survey import Known, Survey
from pipeline.sources.files.paths import is_caption_name, is_json_name
from pipeline.sources.files.tree import field_of
from pipeline.sources.kinds.folder import Folder
from pipeline.sources.kinds.table import Table
from pipeline.sources.kinds.tars import IMAGE, Tar
from pipeline.sources.kinds.webdataset import WebDataset
from pipeline.sources.layout import Layout
from pipeline.sources.matching.sidecars import read_json
from pipeline.sources.tables.fields import SAMPLE_ROWS, JsonCaptions, idle_keys


def choose(found: Survey) -> Layout:
    candidates = Candidates(found)
    tables, others = _likeliest_tables(found, candidates)
    others += candidates.documents(have_tables=bool(tables))
    tables += _tables_that_add_pairs(found, tables, others)
    _stop_or_note(found, tables, candidates.refusals)
    tars = list(_tars_that_add_images(found, tables))
    members: list[Source] = [WebDataset(tars, found.options)] if tars else []
    if found.images or found.strays.example or not (tars or tables):
        # A table that holds its images stays out of the folder, so that it can be deferred.
        members += [table for table in tables if table.columns.embedded]
        members.append(_folder(found, tables))
    else:
        members += tables
    is_watched = found.tree.chosen or [member.kind for member in members] == ["folder"]
    return Layout(members, [] if is_watched else [f"{found.root}/"], found.left_out)


def _likeliest_tables(found: Survey, candidates: Candidates) -> tuple[list[Table], list[Table]]:
    """Those to read whatever they hold, and the others that are named like tables."""
    if found.tars and not found.images:
        return [], candidates.tables(found.tables, all_of_them=False)
    if found.metadata or found.with_text:
        metadata = list(filter(None, map(candidates.open, found.metadata)))
        others = sorted({*found.tables} - {*found.metadata})
        return metadata, candidates.tables(others, all_of_them=False)
    tables = candidates.tables(found.tables, all_of_them=True)
    if not found.strays.hold_captions:
        return tables, []
    labels = [table for table in tables if table.columns.holds_labels]  # they yield to sentences
    return [table for table in tables if not table.columns.holds_labels], labels


def _tables_that_add_pairs(found: Survey, first: list[Table], others: list[Table]) -> list[Table]:
    captioned, added = Known(_captioned_images(found, first) if others else ()), []
    for table in others:
        if not (table.columns.embedded or table.columns.holds_pairs):
            found.left_out.add("its first rows have no captions for images here.", table.path)
        elif captioned.are_repeated_by(table.images()):
            found.left_out.add("its images have captions in other files.", table.path)
        else:
            added.append(replace(table, captioned=captioned))
    for table in first if found.with_text or found.strays.hold_captions else ():
        if not (table.columns.embedded or table.columns.names_texts):
            outranked = f"any caption file of an image in {table.path}"
            found.left_out.add("the table outranks it.", outranked)
    return added


def _captioned_images(found: Survey, tables: list[Table]) -> Iterator[str]:
    for table in tables:
        images = () if table.columns.embedded or table.columns.holds_labels else table.images()
        yield from (image.path for image in images if isinstance(image, InFile))
    if not found.options.caption_column:  # a table with that column outranks caption files
        strays = found.strays if found.strays.hold_captions else None
        for _, file, own in Folder(found.tree, found.options, (), strays).captioned():
            if any(is_caption_name(path) or found.strays.has_image(path) for path in own):
                yield file


def _stop_or_note(found: Survey, tables: list[Table], refusals: dict[Path, Exception]) -> None:
    """A file that cannot be read stops the work if nothing can stand in for it."""
    needs_captions, strays = found.options.needs_captions, found.strays
    errors, apart = refusals | strays.ties, strays.example and not (found.metadata or strays.ties)
    if not (found.tars or found.with_text or apart) and (needs_captions or not found.images):
        for error in errors.values():
            if isinstance(error, Undecided) and all(t.columns.holds_labels for t in tables):
                raise error
        for path, error in errors.items():
            if path in found.metadata or not (tables or found.images):
                raise error
    for path, error in errors.items():
        if needs_captions or isinstance(error, ABOUT_PAIRS):
            found.left_out.add(error, path)


def _tars_that_add_images(found: Survey, tables: list[Table]) -> Iterator[Path]:
    """Beside loose pairs, a tar may be the download that they were unpacked from."""
    if not (found.tars and found.images and (found.with_text or tables or found.strays.example)):
        yield from found.tars
        return
    loose = Known(place + name for place, images, _ in found.tree for name in images)
    for path in found.tars:
        with tempfile.TemporaryFile() as buffer:
            tar = Tar(path, buffer, found.options)
            images = (tar.content(at) for _, kind, at in tar.members() if kind == IMAGE)
            if loose.are_repeated_by(images) and not tar.faults:
                found.left_out.add("it adds no images to those that lie unpacked.", path)
            else:
                yield path


def _folder(found: Survey, tables: list[Table]) -> Folder:
    options, strays, root = found.options, found.strays, found.strays.image_root
    if strays.example and root and not root.resolve().is_relative_to(found.root.resolve()):
        found.tree.roots.append(root)
    naming = [table for table in tables if not table.columns.embedded]
    naming.sort(key=lambda table: table.columns.holds_labels)
    has_files = found.with_text or strays.hold_captions or not tables
    folder = Folder(found.tree, options, naming, strays if has_files else None)
    with_json = (own for _, _, own in folder.captioned() if any(map(is_json_name, own)))
    sample = list(islice(with_json, SAMPLE_ROWS if found.has_json else 0))
    if tables or found.with_text or not any(all(map(is_json_name, own)) for own in sample):
        options = replace(options, needs_captions=False)  # so a doubt is no reason to stop
    files = islice(filter(is_json_name, chain.from_iterable(sample)), SAMPLE_ROWS)
    documents = [read_json(path, options.encoding) for path in files]
    folder.in_json = JsonCaptions(f"the JSON files in {found.root}", documents, options)
    if not (tables or found.tars):
        first = (p for _, f, own in islice(folder.captioned(), SAMPLE_ROWS) for p in (f, *own))
        idle = idle_keys(options, chain(map(field_of, first), folder.in_json.fields))
        found.left_out.add(f"{found.root} has no such field.", *idle)
    return folder
