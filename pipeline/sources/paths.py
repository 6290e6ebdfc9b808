"""Walk folders in a fixed order, and find the files that a table names."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from pipeline.core.errors import TesseraError, warn
from pipeline.sources.spill import MultiMap

IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".png", ".webp", ".gif", ".bmp", ".tif", ".tiff", ".avif", ".heic"),
    *(".heif", ".hif", ".jpe", ".jfif", ".mpo", ".ppm", ".pgm"),
)
JUNK = {"__macosx", "@eadir", "$recycle.bin", "__pycache__", "thumbs.db", "desktop.ini"}
_IMAGE_FOLDER = re.compile(
    r"(^|[_ -])(image|img|photo|pic|picture|jpe?g|png)s?\d*$|^(flick.*|data|(train|val|test)\d*)$",
    re.I,
)
_ABSOLUTE = re.compile(r"/|[A-Za-z]:/")
MAX_CANDIDATES = 200
SAVED_MARK = ".tessera-check"
# Folders that hold one of these are full of Tessera's own pictures.
NOT_DATA = (SAVED_MARK, "stages/filter_pairs.py")


def is_junk(name: str) -> bool:
    return name.startswith(".") or name.lower() in JUNK


def is_image_name(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES)


def is_url(name: str) -> bool:
    return name[:8].lower().startswith(("http://", "https://"))


def fold(name: str) -> str:
    """Equal for names that Windows or macOS takes for the same."""
    return unicodedata.normalize("NFC", name).casefold()


def anchored(path: str) -> str:
    """`dvc exp run --temp` works in a copy of the project, which has no untracked data."""
    path = os.path.expanduser(path)  # noqa: PTH111
    fixed = Path(re.split(r"[*?\[{]", path)[0] + "x").parent if is_pattern(path) else Path(path)
    project = os.environ.get("DVC_ROOT")
    return str(Path(project, path)) if project and (fixed == Path() or not fixed.exists()) else path


def is_pattern(path: str) -> bool:
    return re.search(r"[*?\[{]", path) is not None and not os.path.lexists(path)


def file_names(folder: Path) -> Iterator[str]:
    """In no order. A broken link counts as a file."""
    return (entry.name for entry in _entries(folder) if not _is_folder(entry))


def subfolders(folder: Path) -> list[Path]:
    return sorted(Path(entry.path) for entry in _entries(folder) if _is_folder(entry))


def walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """The folder and those under it. Links are followed, except back up the tree."""
    real = folder.resolve()
    if not any(ancestor.is_relative_to(real) for ancestor in above):
        yield folder
        for child in subfolders(folder):
            if not any(os.path.exists(child / mark) for mark in NOT_DATA):  # noqa: PTH110
                yield from walk(child, (*above, real))


def _entries(folder: Path) -> Iterator[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            yield from (entry for entry in entries if not is_junk(entry.name))
    except PermissionError:
        warn(f"{folder} is left out: no permission to read it.")


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


class Finder:
    """Finds a file whatever the slashes and letter case of its name, or without its extension."""

    def __init__(self) -> None:
        self._listings = MultiMap()

    def find(self, root: Path, name: str) -> str | None:
        if os.path.isfile(exact := os.path.join(root, name)):  # noqa: PTH113, PTH118
            return exact
        name = unquote(name[7:]) if name.startswith("file://") else name.replace("\\", "/")
        parts = [part for part in os.path.expanduser(name).split("/") if part not in ("", ".")]  # noqa: PTH111
        if not _ABSOLUTE.match(name) and not name.startswith("~/"):
            return self._descend(str(root), parts)
        # A path from another machine: its end may still be right.
        tails = (self._descend(str(root), parts[start:]) for start in range(len(parts)))
        return self._descend("/", parts) or next(filter(None, tails), None)

    def _descend(self, path: str, parts: Sequence[str]) -> str | None:
        for part in parts:
            step = os.path.join(path, part)  # noqa: PTH118
            if not os.path.exists(step):  # noqa: PTH110
                if not (spellings := self._spellings(path, part)):
                    return None
                step = os.path.join(path, min(spellings))  # noqa: PTH118
            path = step
        return path if os.path.isfile(path) else None  # noqa: PTH113

    def _spellings(self, folder: str, name: str) -> list[str]:
        if not self._listings[folder + "\0"]:
            self._listings.extend([(folder + "\0", "")])
            if os.path.isdir(folder) and os.access(folder, os.R_OK):  # noqa: PTH112
                self._listings.extend(
                    (f"{folder}\0{fold(key)}", entry.name)
                    for entry in _entries(Path(folder))
                    for key in _keys(entry.name)
                )
        return self._listings[f"{folder}\0{fold(name)}"]


def _keys(name: str) -> list[str]:
    return [name, name.rpartition(".")[0]] if is_image_name(name) else [name]


def image_roots(table: Path, names: Sequence[str], given: str | None) -> list[Path]:
    """The folders that a table's paths start from, judged by a sample of them."""
    if given is not None:
        for root in (Path(anchored(given)), table.parent / given):
            if root.is_dir():
                return [root]
        raise TesseraError(f"filter_pairs.image_root: there is no folder {given}. Correct it.")
    finder, waiting = Finder(), set(names)
    roots: list[Path] = []
    for candidates in _candidate_roots(table):
        hits = {root: {n for n in waiting if finder.find(root, n)} for root in candidates}
        while best := max((found & waiting for found in hits.values()), key=len, default=None):
            rivals = {root.resolve(): root for root in hits if hits[root] >= best}
            if len(rivals) > 1:
                first, second, *_ = rivals.values()
                raise TesseraError(
                    f"{table} names {min(best)}, which is in both {first} and {second}. "
                    "Set filter_pairs.image_root to the right one."
                )
            roots += rivals.values()
            waiting -= best
        # A few missing files are no reason to take their namesakes from elsewhere.
        if len(waiting) <= len(set(names)) / 2 or roots == [table.parent]:
            break
    return roots or [table.parent]


def _candidate_roots(table: Path) -> Iterator[list[Path]]:
    """From the likeliest places to the least likely."""
    here = table.parent
    yield [here]
    parent = Path(os.path.normpath(here.absolute() / ".."))

    def is_named(folder: Path) -> bool:  # train2017 for captions_train2017.json
        return re.search(rf"(^|[_.-]){re.escape(folder.name)}[_.-]", table.name, re.I) is not None

    def deeper(folders: list[Path]) -> list[Path]:
        return [sub for folder in folders for sub in subfolders(folder)][:MAX_CANDIDATES]

    below = subfolders(here)[:MAX_CANDIDATES]
    siblings = [
        folder
        for folder in subfolders(parent)
        if (is_named(folder) or _IMAGE_FOLDER.search(folder.name)) and not folder.samefile(here)
    ][:MAX_CANDIDATES]
    yield list(filter(is_named, below))
    yield list(filter(is_named, siblings))
    yield list(filter(is_named, deeper(below + siblings)))
    yield [folder for folder in below if folder.name.lower() == "images"]
    yield below
    yield deeper(below)
    yield [parent]
    yield [Path(anchored("."))]
    yield [folder for folder in siblings if folder.name.lower() == "images"]
    yield siblings
    yield deeper(siblings)
