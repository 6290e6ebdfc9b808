"""Find an image by a stem or an id wherever it lies, or by a path from another system."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from operator import eq
from pathlib import Path
from urllib.parse import unquote

from pipeline.sources.files import paths
from pipeline.sources.files.multimap import MultiMap

MOST_FOLDERS_WITHOUT_IMAGES = 5000
_LAST_NUMBER = re.compile(r"(?<=[_\- a-z])\d+$")
DIGITS_OF_A_TRUE_ID = 9
_ABSOLUTE = re.compile(r"/|[A-Za-z]:/")


def parts_of(reference: str) -> list[str]:
    if paths.is_url(reference):
        reference = unquote(re.split(r"[?#]", reference)[0])
    return [
        part
        for part in paths.fold(reference).replace("\\", "/").split("/")
        if part not in ("", ".")
    ]


def _stem(name: str) -> str:
    return name.rpartition(".")[0] if paths.is_image_name(name) else name


def _keys_of_file(name: str) -> Iterator[str]:
    yield (stem := _stem(paths.fold(name)))
    if stem.isdigit():
        yield f"/padded/{stem.lstrip('0')}"
    elif number := _LAST_NUMBER.search(stem):
        yield f"/prefixed/{number[0].lstrip('0')}"


def _keys_of_reference(name: str) -> Iterator[str]:
    """The closest reading first: 42 is 42.jpg, 00042.jpg, or COCO_val2014_000000000042.jpg."""
    yield (stem := _stem(name))
    if (number := stem.removesuffix(".0")).isdigit():
        yield from (f"/{kind}/{number.lstrip('0')}" for kind in ("padded", "prefixed"))
    elif (last := _LAST_NUMBER.search(stem)) and len(last[0]) >= DIGITS_OF_A_TRUE_ID:
        yield f"/padded/{last[0].lstrip('0')}"


def images_in(folders: Iterable[Path]) -> Iterator[str]:
    barren = 0
    for folder in folders:
        barren, place = barren + 1, os.path.join(folder, "")  # noqa: PTH118
        if barren > MOST_FOLDERS_WITHOUT_IMAGES:  # a table in a home folder
            return
        for name in paths.file_names(folder):
            if paths.is_image_file(place, name):
                barren = 0
                yield place + name


class ImageIndex:
    def __init__(self, files: Iterable[str]) -> None:
        self.first: str | None = None
        self._paths = MultiMap(self._entries(files))

    def _entries(self, files: Iterable[str]) -> Iterator[tuple[str, str]]:
        for path in files:
            self.first = self.first or path
            yield from ((key, path) for key in _keys_of_file(path.rpartition("/")[2]))

    def namesakes(self, reference: str) -> list[str]:
        name = parts_of(reference)[-1:]
        keys = _keys_of_reference(name[0]) if name else ()
        return sorted(next(filter(None, (self._paths[key] for key in keys)), []))

    def best(self, reference: str, context: str = "") -> list[str]:
        """The files that fit best. `context` is a path or name that may hold their folder's."""
        wanted, hints = (
            parts_of(reference),
            set(re.split(r"[\W_]+", paths.fold(context + reference))),
        )
        fits = {}
        for path in self.namesakes(reference):
            parts = parts_of(path)
            words = [set(re.split(r"[\W_]+", part)) - {"images"} for part in parts[:-1]]
            if words and set() < words[-1] <= paths.AUXILIARY - hints:  # masks/, not with_mask/
                continue
            same_end = sum(1 for _ in takewhile(bool, map(eq, parts[-2::-1], wanted[-2::-1])))
            derived = sum(len(each & paths.AUXILIARY - hints) for each in words)
            fits[path] = same_end, len(hints & set(parts[:-1])), -derived, parts[-1] == wanted[-1]
        top = max(fits.values(), default=None)
        best = [path for path, fit in fits.items() if fit == top]
        if len(best) < 2:
            return best
        # a.jpg and a.png in one folder are taken for one picture.
        return list({os.path.realpath(_stem(path)): path for path in reversed(best)}.values())[::-1]


class PathResolver:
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
                    (f"{folder}\0{paths.fold(key)}", entry.name)
                    for entry in paths.entries(Path(folder))
                    for key in dict.fromkeys([entry.name, _stem(entry.name)])
                )
        return self._listings[f"{folder}\0{paths.fold(name)}"]
