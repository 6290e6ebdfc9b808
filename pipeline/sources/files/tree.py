"""The files of a local source, in families: an image, and the files that share its stem."""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.paths import file_names, fold, is_image_file, is_image_name, walk


class Tree:
    """All that lies under `root`, or the folders of the files that a pattern has chosen."""

    def __init__(self, root: Path, chosen: Sequence[Path] = ()) -> None:
        self.roots, self.chosen = [root], dict.fromkeys(chosen)

    def __contains__(self, path: str) -> bool:
        return not self.chosen or Path(path) in self.chosen

    def folders(self) -> Iterable[Path]:
        parents = sorted({path.parent for path in self.chosen})
        return parents or chain.from_iterable(map(walk, self.roots))

    def __iter__(self) -> Iterator[tuple[str, list[str], list[str]]]:
        """For each family, its folder with a slash, the names of its images, and the others."""
        for folder in self.folders():
            place = os.path.join(folder, "")  # noqa: PTH118
            for family in families(folder):
                images = list(filter(is_image_name, family))
                images = images or [name for name in family if is_image_file(place, name)]
                yield place, images, [name for name in family if name not in images]


def stem(name: str) -> str:
    """Shared by an image and its captions: fox.jpg, fox.txt and fox.jpg.txt."""
    base = name.rpartition(".")[0] or name
    return base.rpartition(".")[0] if is_image_name(base) and not is_image_name(name) else base


def field_of(path: str) -> str:
    """As in WebDataset, what follows the first dot: `blip.txt` of fox.blip.txt."""
    return path.rpartition("/")[2].partition(".")[2]


def families(folder: Path) -> Iterator[list[str]]:
    """The files of each stem, in a fixed order."""
    keyed = ((fold(stem(stem(name) + ".txt")), name) for name in file_names(folder))
    return (sorted(family) for _, family in MultiMap(keyed).sorted())
