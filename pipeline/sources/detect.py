"""Tell the kinds of source apart by what they hold."""

import glob
import os
import re
from itertools import chain
from pathlib import Path
from typing import Any

from pipeline.core.errors import TesseraError
from pipeline.sources.base import Source, SourceOptions
from pipeline.sources.detection.choice import choose
from pipeline.sources.detection.survey import Survey
from pipeline.sources.files import paths
from pipeline.sources.files.remote import is_remote
from pipeline.sources.files.tree import Tree
from pipeline.sources.generated.demo import DEMO, Demo
from pipeline.sources.kinds.batches import Batch
from pipeline.sources.kinds.cub import find_cub
from pipeline.sources.kinds.table import open_table
from pipeline.sources.kinds.urls import describe_url
from pipeline.sources.kinds.webdataset import WebDataset
from pipeline.sources.layout import NAME_IT, Layout, LeftOut
from pipeline.sources.matching.sidecars import ABOUT_THE_SET


def open_sources(names: str | list[str], **options: Any) -> dict[str, Source]:
    return {n: open_source(n, **options) for n in ([names] if isinstance(names, str) else names)}


def open_source(source: str, **options: Any) -> Layout:
    """Warns of what it leaves out. The options are those of SourceOptions."""
    layout = describe(source, SourceOptions(**options))
    layout.left_out.say()
    return layout


def describe(source: str, options: SourceOptions) -> Layout:
    """`source` is a path, a pattern, a URL or `demo`."""
    if source == DEMO:
        size = options.image_size * 3 // 2  # with room for the paper's crops
        return Layout([Demo(size, options.demo_colour_captions, options.demo_recoloured_copies)])
    if source.startswith("pipe:"):
        raise TesseraError("a source is never a command. Give the URL without `pipe:curl`.")
    source = source.removeprefix("file://")
    if is_remote(source):
        return describe_url(source, options)
    path, forward = paths.anchored(source), paths.anchored(source.replace("\\", "/"))
    if not os.path.lexists(path) and os.path.lexists(forward):
        path = forward
    if paths.is_pattern(path):
        return _describe_pattern(path, options)
    if not source or not Path(path).exists():
        raise TesseraError(f"there is no source {source}, seen from {Path.cwd()}. Check the path.")
    return _describe_path(Path(path), options, LeftOut())


def _describe_path(path: Path, options: SourceOptions, left_out: LeftOut) -> Layout:
    if path.is_dir() and (cub := find_cub(path, options)):
        found = Survey(Tree(path), options, left_out)
        left_out.add(f"it is no part of CUB. {NAME_IT}", *found.tars, *found.tables)
        return Layout([cub], (), left_out)
    if path.is_dir():
        return choose(Survey(Tree(path), options, left_out))
    if paths.is_tar_name(path.name):
        return Layout([WebDataset([path], options)])
    if paths.is_array_name(path.name):
        return Layout([Batch(path)])
    if paths.is_image_file("", str(path)):
        return choose(Survey(Tree(path.parent, [path]), options, left_out))
    if not path.is_file():
        raise TesseraError(f"{path} can be read only once. Save it as a file.")
    return Layout([open_table(path, options)])


def _describe_pattern(pattern: str, options: SourceOptions) -> Layout:
    found = {
        each: [each] if os.path.lexists(each) else sorted(glob.glob(each, recursive=True))  # noqa: PTH207
        for each in paths.expand_braces(pattern)
    }
    matches = [Path(path) for path in dict.fromkeys(chain.from_iterable(found.values()))]
    matches = [path for path in matches if not paths.is_junk(path.name)]
    if not matches:
        raise TesseraError(f"nothing matches {pattern}, seen from {Path.cwd()}. Check the pattern.")
    root, left_out = Path(re.split(r"[*?\[{]", pattern)[0] + "x").parent, LeftOut()
    left_out.add(
        "not there.", *(each for each in found if not (found[each] or paths.is_pattern(each)))
    )
    members, folders = [], [path for path in matches if path.is_dir()]
    if any(paths.is_tar_name(path.name) or paths.is_image_name(path.name) for path in matches):
        members.append(choose(Survey(Tree(root, matches), options, left_out)))
        matches = [] if "**" in pattern else folders
        if "webdataset" in members[0].kind:
            left_out.add(f"it may hold the tars unpacked. {NAME_IT}", *matches)
            matches = []
    elif folders:
        others = {path for path in matches if not (path.is_dir() or paths.is_table_name(path.name))}
        unusual = sorted(path for path in others if not ABOUT_THE_SET.match(path.name))
        left_out.add(f"it is neither a folder nor named like a table. {NAME_IT}", *unusual)
        matches = [path for path in matches if path not in others]
    members += [_describe_path(path, options, left_out) for path in matches]
    return Layout(members, [f"{root}/"], left_out)
