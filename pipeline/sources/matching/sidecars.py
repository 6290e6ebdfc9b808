"""Caption files: those beside an image, and those that lie apart from it."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path

from pipeline.sources.base import Absent, InFile, Item, SourceOptions, Undecided
from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.paths import (
    NO_CAPTION_SUFFIXES,
    anchored,
    file_names,
    fold,
    is_image_name,
    walk,
)
from pipeline.sources.files.text import UnknownEncoding, caption_lines, decode_text, storable, tidy
from pipeline.sources.images.decode import BadImage
from pipeline.sources.matching.index import ImageIndex, images_in, parts_of
from pipeline.sources.tables.cells import Row, captions_in, is_prose, is_worded
from pipeline.sources.tables.dialect import BLANK
from pipeline.sources.tables.json_stream import DECODER

CAPTION_SUFFIXES = (".txt", ".caption")
MAX_CAPTION_BYTES, MAX_OTHER_BYTES = 2**24, 2**16
SAMPLE_FILES = 16
ABOUT_THE_SET = re.compile(r"(read_?me|licen[cs]e|copying|credits|notes?|classes|labels)\b", re.I)
_VARIANT = re.compile(r"\.[^\W\d]\w*$")  # fox.blip.txt
_ENDING = re.compile(r"[-_. ](\d\d?|cap(tions?)?|te?xt|prompt|desc\w*|data|meta\w*)$", re.I)
_OF_THE_ONE_IMAGE = re.compile(r"(caption|prompt|text|description)\.(txt|json)", re.I)
_SETTINGS = re.compile(r"\n(?:Negative prompt:|Steps: \d+, Sampler:)")
_PARAGRAPHS = re.compile(
    r"\S[ \t]*\n\s*\n\s*\S|^\s*([-*#]+ |\*\*)|:[ \t]*\n|^.{60,}[a-z,]\n.*\w\. ", re.M
)


def is_caption_name(name: str) -> bool:
    return name.lower().endswith(CAPTION_SUFFIXES)


def is_json_name(name: str) -> bool:
    return name.lower().endswith(".json")


def stem(name: str) -> str:
    """Shared by an image and its captions: fox.jpg, fox.txt and fox.jpg.txt."""
    base = name.rpartition(".")[0] or name
    return base.rpartition(".")[0] if is_image_name(base) and not is_image_name(name) else base


def families(names: Iterable[str]) -> Iterator[list[str]]:
    """The files of each stem, in a fixed order."""
    keyed = ((fold(stem(stem(name) + ".txt")), name) for name in names)
    return (sorted(family) for _, family in MultiMap(keyed).sorted())


def is_plain_prose(data: bytes) -> bool:
    """Whether a file with an unknown extension holds a caption."""
    try:
        text = data.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        return False
    is_text = len(data) <= MAX_OTHER_BYTES and "\0" not in text
    return is_text and not text.startswith(("<", "{", "[")) and is_prose(text)


def holds_captions(path: str) -> bool:
    if is_caption_name(path) or is_json_name(path) or path.lower().endswith(NO_CAPTION_SUFFIXES):
        return is_caption_name(path)
    return not is_image_name(path) and is_plain_prose(_read(path, MAX_OTHER_BYTES))


def _read(path: str, limit: int) -> bytes:
    try:
        return InFile(path).read(limit)
    except BadImage:
        return b""


class DamagedJson(dict[str, object]):
    """Stands for a JSON file that could not be read: it has no fields, and says why."""

    def __init__(self, name: str, reason: object) -> None:
        self.fault = storable(f"{Path(name).name}: {reason}")


def fault_of(documents: Iterable[Row]) -> str:
    return next((about.fault for about in documents if isinstance(about, DamagedJson)), "")


def parse_json(name: str, data: bytes) -> Row:
    try:
        about = DECODER.decode(decode_text(data, None).strip(BLANK + "\r\n") or "{}")
    except (ValueError, RecursionError, UnknownEncoding) as error:
        return DamagedJson(name, f"not valid JSON ({error})")
    return about if isinstance(about, dict) else {"captions": about}


def read_json(path: str) -> Row:
    try:
        return parse_json(path, InFile(path).read(MAX_CAPTION_BYTES))
    except BadImage as error:
        return DamagedJson(path, error)


def caption_text(data: bytes, encoding: str | None) -> str:
    """Without the negative prompt and the settings that image generators write below a prompt."""
    text = decode_text(data, encoding)
    return _SETTINGS.split(text, maxsplit=1)[0]


def with_text_files(item: Item, paths: Sequence[str], options: SourceOptions) -> Item:
    captions = list(item.captions)
    for path in paths:
        try:
            text = caption_text(InFile(path).read(MAX_CAPTION_BYTES), options.encoding)
        except (BadImage, UnknownEncoding) as error:
            if not options.needs_captions:
                continue
            verdict = "too_large" if getattr(error, "verdict", "") == "too_large" else "unreadable"
            reason = storable(f"{Path(path).name}: {error}")
            return replace(item, captions=[], content=Absent(reason, verdict))
        # img2dataset writes one caption to a file, with its line breaks.
        if item.download or options.caption_per == "file":
            own = list(filter(None, [tidy(text)]))
        else:
            own = captions_in(caption_lines(text))
        captions += [caption for caption in own if caption not in captions]
    return replace(item, captions=captions)


def looks_like_paragraphs(path: str) -> bool:
    text = caption_text(_read(path, MAX_OTHER_BYTES), "cp1252").replace("\r\n", "\n")
    return len(caption_lines(text)) > 1 and _PARAGRAPHS.search(text) is not None


class Strays:
    """Caption files that no image of the same stem lies beside, matched to their images."""

    def __init__(self, folders: Callable[[], Iterable[Path]], options: SourceOptions) -> None:
        self._folders, self._options = folders, options
        self._texts, self._taken = MultiMap(), MultiMap()
        self.example: tuple[str, str] | None = None
        for folder in folders():
            images = list(islice(filter(is_image_name, file_names(folder)), 2))
            found = dict(_in_its_own_folder(folder, images[0])) if len(images) == 1 else {}
            for text, image in found.items() or (self._beside if images else self._apart)(folder):
                self._texts.extend([(os.path.abspath(image), text)])  # noqa: PTH100
                self._taken.extend([(text, None)])
                self.example = min(self.example or (text, image), (text, image))

    @property
    def are_prose(self) -> bool:
        return self.example is not None and is_plain_prose(_read(self.example[0], MAX_OTHER_BYTES))

    def of(self, image: str) -> list[str]:
        return sorted(self._texts[os.path.abspath(image)]) if self.example else []  # noqa: PTH100

    def has_image(self, text: str) -> bool:
        return self.example is not None and bool(self._taken[text])

    @cached_property
    def _index(self) -> ImageIndex:
        root = self._options.image_root
        is_given = root is not None and Path(anchored(root)).is_dir()
        folders = walk(Path(anchored(str(root)))) if is_given else self._folders()
        return ImageIndex(images_in(folders))

    def _beside(self, folder: Path) -> Iterator[tuple[str, str]]:
        """fox.blip.txt is for fox.jpg. So is fox_2.txt, if there is no fox.txt."""
        place = os.path.join(folder, "")  # noqa: PTH118
        endings = (n for n in file_names(folder) if is_caption_name(n) and _shortened(stem(n)))
        for name in endings:
            if any(os.path.exists(place + stem(name) + end) for end in (".jpg", ".png")):  # noqa: PTH110
                continue
            own, short = (
                [path for path in self._index.namesakes(each) if Path(path).parent == folder]
                for each in (stem(name), _shortened(stem(name)))
            )
            if short and not own and (_VARIANT.search(stem(name)) or not _has_text(short[0])):
                yield place + name, short[0]

    def _apart(self, folder: Path) -> Iterator[tuple[str, str]]:
        place = os.path.join(folder, "")  # noqa: PTH118
        sample = islice(filter(is_caption_name, file_names(folder)), SAMPLE_FILES)
        texts = [decode_text(_read(place + name, MAX_OTHER_BYTES), "cp1252") for name in sample]
        if any(map(str.strip, texts)) and not any(map(is_worded, texts)):  # boxes, as YOLO has them
            return
        # With train/images/7.jpg missing, train/captions/7.txt is not for val/images/7.jpg.
        closest = max((fit for _, _, fit in self._matches(folder)), default=0)
        for text, images, fit in self._matches(folder):
            if fit == closest and len(images) > 1 and self._options.needs_captions:
                raise Undecided(
                    f"{text} may be the caption of {images[0]} or of {images[1]}. "
                    "Set filter_pairs.image_root to the right folder."
                )
            if fit == closest and len(images) == 1:
                yield text, images[0]

    def _matches(self, folder: Path) -> Iterator[tuple[str, list[str], int]]:
        """Each file with the images of its name whose folders are named most like its own."""
        place, own = os.path.join(folder, ""), set(parts_of(str(folder)))  # noqa: PTH118
        for name in file_names(folder):
            if ABOUT_THE_SET.match(name) or not (
                is_json_name(name) or holds_captions(place + name)
            ):
                continue
            images = self._index.best(stem(name)) or self._index.best(_shortened(stem(name)))
            fits = {image: len(own & set(parts_of(image)[:-1])) for image in images}
            best = [image for image in images if fits[image] == max(fits.values())]
            if best and not any(map(_has_text, best)):
                yield place + name, best, fits[best[0]]


def _in_its_own_folder(folder: Path, image: str) -> Iterator[tuple[str, str]]:
    """7/caption.txt is for 7/image.jpg."""
    place = os.path.join(folder, "")  # noqa: PTH118
    for name in () if _has_text(place + image) else file_names(folder):
        if _OF_THE_ONE_IMAGE.fullmatch(name) and stem(name) != stem(image):
            yield place + name, place + image


def _shortened(name: str) -> str:
    """Empty if the name has no ending to lose."""
    ending = _VARIANT.search(name) or _ENDING.search(name)
    return name[: ending.start()] if ending else ""


def _has_text(image: str) -> bool:
    names = (base + end for base in (image, image.rpartition(".")[0]) for end in CAPTION_SUFFIXES)
    return any(map(os.path.exists, names))
