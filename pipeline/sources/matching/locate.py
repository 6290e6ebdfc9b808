"""Find the images that a table names, judging by a sample where its names start from."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path

from pipeline.core.errors import TesseraError
from pipeline.sources.base import Absent, Content, InFile, Locator, Search, Undecided
from pipeline.sources.files import paths
from pipeline.sources.matching.index import ImageIndex, PathResolver, images_in, parts_of
from pipeline.sources.tables.fields import words_of

_IMAGE_WORD = re.compile(r"(image|img|photo|pic|picture|jpe?g|png)s?")
_IMAGE_FOLDER = re.compile(rf"(^|[_ -]){_IMAGE_WORD.pattern}\d*$", re.I)
_MAY_BE_DERIVED = paths.AUXILIARY | {
    *("label", "labels", "annotation", "annotations", "gt", "trimaps", "parsing", "pose", "poses"),
    *("densepose", "sketch", "sketches", "lineart", "scribble", "hed", "hint", "hints", "normals"),
}
_SET_FOLDER = re.compile(r"flick.*|data|(train|val|test)\d*", re.I)
MAX_CANDIDATES = 200
_TABLE_FOLDER = re.compile(r"(annotation|label|caption|text|meta|metadata)s?", re.I)


class LocalSearch(Search):
    """`within` is the source's folder, if the table was found in one."""

    def __init__(self, table: Path, image_root: str | None, within: Path | None = None) -> None:
        super().__init__(str(table))
        self.table, self._given, self._within = table, image_root, within
        self.resolver = PathResolver()

    @cached_property
    def _root(self) -> Path | None:
        if (root := paths.given_folder(self._given, self.table.parent)) or self._given is None:
            return root
        raise TesseraError(
            f"filter_pairs.image_root: there is no folder {self._given}. Correct it."
        )

    @cached_property
    def index(self) -> ImageIndex:
        """Made only when a path does not lead to its image."""
        near = [self.table.parent, *_siblings(self.table, by_id=True)]
        trees = [self._root] if self._root else near
        return ImageIndex(images_in(chain.from_iterable(map(paths.walk, trees))))

    def any_image(self) -> str | None:
        return self.index.first

    def share(self, names: Sequence[str], thorough: bool = True) -> float:
        if thorough:
            with suppress(Undecided):
                return self.locator(names).share
        return sum(bool(self.index.best(name)) for name in names) / max(1, len(names))

    def locator(self, names: Sequence[str]) -> Locator:
        best = self._best_locator(list(dict.fromkeys(names)))
        return Locator(best.find, best.share)

    def _best_locator(self, names: list[str]) -> "_LocalLocator":
        roots = [self._root or self.table.parent]
        if names and not self._root and not all(map(paths.is_url, names)):
            roots = self._roots(names)
        by_path = _LocalLocator(self, roots, names, anywhere=False)
        is_doubtful = self._has_nearer_ids(names, roots) or self._may_be_masks(names, roots)
        if not names or (by_path.share > 0.5 and not is_doubtful):
            return by_path
        for name in names:
            if len(rivals := self.index.best(name, self.table.name + " ")) > 1:
                raise self._in_both(name, *rivals[:2])
        if by_path.share > 0.5:
            return _LocalLocator(self, [self.table.parent], names, anywhere=True)
        by_name = _LocalLocator(self, roots, names, anywhere=True)
        # Half of the paths may be right and the rest missing, with namesakes in another folder.
        has_namesakes = by_path.share > 0 and not by_path.names_are_unique
        return by_name if by_name.share > by_path.share and not has_namesakes else by_path

    def _has_nearer_ids(self, names: Sequence[str], roots: list[Path]) -> bool:
        """Below the table, 0007.jpg is a likelier 7 than a 7.jpg in the folder above."""
        here = self.table.parent.resolve()
        if (
            self._root
            or any(map(paths.is_image_name, names))
            or roots[0].resolve().is_relative_to(here)
        ):
            return False
        found = [Path(path).parent.resolve() for name in names for path in self.index.best(name)]
        return 2 * sum(folder.is_relative_to(here) for folder in found) > len(names)

    def _may_be_masks(self, names: Sequence[str], roots: list[Path]) -> bool:
        """Whether they were found in a folder such as edges/, and have namesakes in another."""
        doubtful = _MAY_BE_DERIVED - words_of(self.table.name)
        if self._root or roots[0] == self.table.parent or not words_of(roots[0].name) & doubtful:
            return False
        found = (Path(path).resolve() for name in names for path in self.index.namesakes(name))
        return any(not words_of(path.parent.name) & doubtful for path in found)

    def _roots(self, names: Sequence[str]) -> list[Path]:
        waiting, roots = set(names), list[Path]()
        for candidates in _candidate_roots(self.table):
            hits = {root: {n for n in waiting if self.follow(root, n)} for root in candidates}
            while best := max((found & waiting for found in hits.values()), key=len, default=None):
                rivals = {root.resolve(): root for root in hits if hits[root] >= best}
                if len(rivals) > 1:
                    raise self._in_both(min(best), *list(rivals.values())[:2])
                roots += rivals.values()
                waiting -= best
            # A few missing files are no reason to take their namesakes from elsewhere.
            if len(waiting) <= len(names) / 2 or roots == [self.table.parent]:
                break
        return roots or self._further_roots(names) or [self.table.parent]

    def _further_roots(self, names: Sequence[str]) -> list[Path]:
        """Any folder of the source, or one beside the table's with a name such as TrainImgs."""
        if not all(map(paths.is_image_name, names)):
            return []
        if self._within is None or self._within == self.table.parent:
            beside = paths.subfolders(_parent(self.table))
            tops = [f for f in beside if any(map(_IMAGE_WORD.fullmatch, words_of(f.name)))]
        else:
            tops = paths.subfolders(self._within)
        # A folder with captions of its own is another set.
        tops = [top for top in tops if top == self.table.parent or not _has_captions(top)]
        folders = islice(chain.from_iterable(map(paths.walk, tops)), MAX_CANDIDATES)
        found = [
            root
            for root in folders
            if any(self.follow(root, name) for name in names)
            and not (words_of(root.name) & paths.AUXILIARY or _has_captions(root))
        ]
        for name in names:
            if len(rivals := [root for root in found if self.follow(root, name)]) > 1:
                raise self._in_both(name, *rivals[:2])
        return found

    def follow(self, root: Path, name: str) -> str | None:
        path = None if paths.is_url(name) else self.resolver.find(root, name)
        return path if path and paths.is_image_file("", path) else None

    def _in_both(self, name: str, first: object, second: object) -> Undecided:
        return Undecided(
            f"{self.name} names {name}, which is in both {first} and {second}. "
            "Set filter_pairs.image_root to the right one."
        )


class _LocalLocator:
    def __init__(
        self, search: LocalSearch, roots: list[Path], sample: list[str], anywhere: bool
    ) -> None:
        self._search, self._roots, self._sample, self._anywhere = search, roots, sample, anywhere
        found = sum(
            any(search.follow(root, name) for root in roots)
            or (anywhere and bool(self._best(name)))
            for name in sample
        )
        self.share = found / max(1, len(sample))

    def find(self, name: str) -> Content:
        if not name:
            return Absent("the row has no image")
        for root in () if paths.is_url(name) else self._roots:
            if path := self._search.resolver.find(root, name):
                return InFile(path)
        best = self._best(name)
        if best and (self._anywhere or (len(best) == 1 and self._is_near(name, best[0]))):
            return InFile(best[0]) if len(best) == 1 else Absent(f"{best[0]} or {best[1]}?")
        if paths.is_url(name):
            return Absent("a URL, not a file")
        return InFile(os.path.join(self._roots[0], name.replace("\\", "/")))  # noqa: PTH118

    def _best(self, name: str) -> list[str]:
        return self._search.index.best(name, self._search.table.name + " ")

    @cached_property
    def names_are_unique(self) -> bool:
        return all(
            len(self._search.index.best(parts_of(n)[-1])) < 2 for n in self._sample if parts_of(n)
        )

    def _is_near(self, name: str, path: str) -> bool:
        """A sorted table's first rows show only the first of its folders."""
        folders, table = parts_of(name)[:-1], self._search.table
        if folders != parts_of(path)[-len(folders) - 1 : -1] or not self.names_are_unique:
            return False
        homes = [
            root
            if root == table.parent or _is_named(table, root) or root.name.lower() == "images"
            else root.parent
            for root in self._roots
        ]
        return any(Path(path).resolve().is_relative_to(home.resolve()) for home in homes)


def _parent(table: Path) -> Path:
    return Path(os.path.normpath(table.parent.absolute() / ".."))


def _has_captions(folder: Path) -> bool:
    return any(
        paths.is_table_name(name) or paths.is_caption_name(name)
        for name in paths.file_names(folder)
    )


def _is_named(table: Path, folder: Path) -> bool:
    """As captions_train2017.json is for train2017."""
    return re.search(rf"(^|[_.-]){re.escape(folder.name)}[_.-]", table.name, re.I) is not None


def _siblings(table: Path, by_id: bool = False) -> list[Path]:
    """The folders beside the table's own that may hold its images.

    An id such as 7 fits an image in any set, so for ids a folder that may be another set is out.
    """
    any_will_do = _TABLE_FOLDER.fullmatch(table.parent.absolute().name)

    def may_hold_them(folder: Path) -> bool:
        is_a_set = not by_id and _SET_FOLDER.fullmatch(folder.name)
        return bool(is_a_set or _is_named(table, folder) or _IMAGE_FOLDER.search(folder.name))

    return [
        folder
        for folder in paths.subfolders(_parent(table))
        if ((any_will_do and by_id) or may_hold_them(folder)) and not folder.samefile(table.parent)
    ][:MAX_CANDIDATES]


def _candidate_roots(table: Path) -> Iterator[list[Path]]:
    """From the likeliest places to the least likely."""
    here = table.parent
    yield [here]
    parent, is_named = _parent(table), partial(_is_named, table)

    def deeper(folders: list[Path]) -> list[Path]:
        return [sub for folder in folders for sub in paths.subfolders(folder)][:MAX_CANDIDATES]

    below = paths.subfolders(here)[:MAX_CANDIDATES]
    siblings = _siblings(table)
    yield list(filter(is_named, below))
    yield list(filter(is_named, siblings))
    yield list(filter(is_named, deeper(below + siblings)))
    yield [folder for folder in below if folder.name.lower() == "images"]
    yield below
    yield deeper(below)
    yield [parent]
    yield [Path(paths.anchored("."))]
    yield [folder for folder in siblings if folder.name.lower() == "images"]
    yield siblings
    yield deeper(siblings)
