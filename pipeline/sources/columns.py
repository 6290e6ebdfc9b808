"""Which of a table's columns hold the images and the captions, and what their cells mean."""

import ast
import base64
import json
import math
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.core.errors import TesseraError
from pipeline.sources.base import SourceOptions
from pipeline.sources.paths import is_image_name, is_url
from pipeline.sources.text import decode_text, tidy

Row = Mapping[str, Any]

# The likeliest first, as `plain` spells them.
IMAGE_NAMES = (
    *("image", "filename", "imagepath", "filepath", "path", "file", "img", "imgpath", "imagename"),
    *("imagefile", "imagefilename", "imgname", "imagebytes", "bytes", "jpg", "jpeg", "png", "webp"),
    *("images", "photo", "picture", "imageid"),
)
CAPTION_NAMES = (
    *("caption", "captions", "text", "txt", "imagecaption", "captiontext", "sentence", "sentences"),
    *("prompt", "description", "alttext", "alt", "comment", "raw", "texts", "title", "label"),
)
URL_NAMES = ("url", "imageurl", "imgurl", "photourl", "downloadurl", "link", "imagelink")
_CAPTION_NUMBER = re.compile(r"(?<=\w)#\d+$")  # Flickr's token files: 1000268201.jpg#0
_BASE64 = re.compile(r"data:image/[\w.+-]+;base64,|(?=(?:/9j/|iVBORw0K|R0lGOD|UklGR)[\w+/=]{40})")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def image_name(cell: Any) -> str:
    if isinstance(cell, Mapping):
        cell = cell.get("path")
    if _is_empty(cell) or isinstance(cell, bytes):
        return ""
    return _CAPTION_NUMBER.sub("", str(cell).strip().strip("\ufeff\u200b\x1a"))


def image_bytes(cell: Any) -> bytes | None:
    if isinstance(cell, Mapping):
        cell = cell.get("bytes")
    if isinstance(cell, str) and (prefix := _BASE64.match(cell)):
        try:
            return base64.b64decode(cell[prefix.end() :] + "==")
        except ValueError:
            return b"?"
    return cell if isinstance(cell, bytes) else None


def is_image(cell: Any) -> bool:
    if image_bytes(cell) is not None:
        return True
    name = image_name(cell)
    return is_image_name(name) and not is_url(name)


def captions_in(cell: Any) -> list[str]:
    if isinstance(cell, bytes):
        cell = decode_text(cell, "cp1252")
    if isinstance(cell, str) and cell.startswith(('["', "['")) and cell.endswith("]"):
        cell = _as_list(cell)
    if isinstance(cell, list):
        return [caption for part in cell for caption in captions_in(part)]
    if isinstance(cell, Mapping):
        names = _ranked(list(cell), CAPTION_NAMES)
        return captions_in(cell[names[0]]) if names else []
    return [] if _is_empty(cell) or not (caption := tidy(str(cell))) else [caption]


def _as_list(text: str) -> Any:
    """pandas writes a list into a CSV cell as Python or JSON spells it."""
    for parse in (json.loads, ast.literal_eval):
        try:
            if isinstance(value := parse(text), list):
                return value
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            continue
    return text


def _is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


@dataclass(frozen=True)
class Columns:
    image: str
    captions: list[str]
    embedded: bool
    """Whether the table holds the images themselves."""
    name: str | None
    """A column that names embedded images."""


def choose_columns(path: Path, sample: Sequence[Row], options: SourceOptions) -> Columns:
    names = list(dict.fromkeys(name for row in sample for name in row))
    cells = {name: [row[name] for row in sample if row.get(name)] for name in names}
    image = _given(path, names, options.image_column, "image_column") or _image_column(cells)
    urls = [name for name in names if plain(name) not in CAPTION_NAMES and _are_urls(cells[name])]
    # YFCC has the address of a photo's page as well as that of the photo.
    urls.sort(
        key=lambda name: (not is_image_name(str(cells[name][0])), plain(name) not in URL_NAMES)
    )
    others = {name: cells[name] for name in names if name != image and name not in urls}
    if not others and image not in (None, *urls):
        others = {name: cells[name] for name in urls}
    given = _given(path, names, options.caption_column, "caption_column")
    captions = [given] if given else _caption_columns(others)
    if urls and (image is None or image in urls or not _has_files(cells[image], options)):
        raise _download_first(path, names, image if image in urls else urls[0], captions)
    for found, what in ((image, "image"), (captions, "caption")):
        if not found:
            raise TesseraError(
                f"{path}: cannot tell which column holds the {what}s. Its columns are "
                f"{', '.join(map(repr, names))}. Set filter_pairs.{what}_column."
            )
    assert image is not None
    embedded = any(image_bytes(cell) is not None for cell in cells[image])
    labels = _ranked(list(others), (*IMAGE_NAMES, "name", "key", "id"))
    return Columns(image, captions, embedded, labels[0] if labels else None)


def _ranked(names: Sequence[str], known: Sequence[str]) -> list[str]:
    return sorted((n for n in names if plain(n) in known), key=lambda n: known.index(plain(n)))


def _given(path: Path, names: Sequence[str], wanted: str | None, key: str) -> str | None:
    if wanted is None or wanted in names:
        return wanted
    for name in names:
        if plain(name) == plain(wanted):
            return name
    raise TesseraError(
        f"filter_pairs.{key}: {path} has no column {wanted!r}. "
        f"Its columns are {', '.join(map(repr, names))}."
    )


def _image_column(cells: Mapping[str, list[Any]]) -> str | None:
    known = _ranked(list(cells), IMAGE_NAMES)
    usable = known + [name for name in cells if plain(name) not in CAPTION_NAMES]
    # A title that was taken for the header may have called the images' column "Captions".
    last = [name for name in cells if cells[name] and all(map(is_image, cells[name]))]
    embedded = [n for n in usable if any(image_bytes(cell) is not None for cell in cells[n])]
    files = [n for n in usable if 2 * sum(map(is_image, cells[n])) >= len(cells[n]) > 0]
    # Of a bare name and a path to the same file, the path finds it.
    paths = [n for n in files if n in known and re.search(r"[/\\]", image_name(cells[n][0]))]
    if paths and Path(image_name(cells[paths[0]][0])).name == image_name(cells[files[0]][0]):
        files = paths
    return next(iter(embedded + files + known + last), None)


def _has_files(cells: list[Any], options: SourceOptions) -> bool:
    """Beside URLs, a column of bare ids is no sign that anything was downloaded."""
    return bool(options.image_column or options.image_root) or any(map(is_image, cells))


def _are_urls(cells: list[Any]) -> bool:
    return 2 * sum(isinstance(cell, str) and is_url(cell.strip()) for cell in cells) > len(cells)


def _caption_columns(cells: Mapping[str, list[Any]]) -> list[str]:
    known = _ranked(list(cells), CAPTION_NAMES)
    numbered = [name for name in cells if re.fullmatch(r"(caption|text|sentence)\d+", plain(name))]
    worded = [
        name
        for name, values in cells.items()
        if 2 * sum(" " in "".join(captions_in(value)) for value in values) >= len(values) > 0
    ]
    if numbered and not (known and plain(known[0]) in ("captions", "sentences")):
        return [name for name in known if plain(name) == "caption"] + numbered
    if known and (plain(known[0]) != "label" or not worded):
        return known[:1]
    if len(cells) == 1 and any(re.search(r"[^\W\d]", str(v)) for v in next(iter(cells.values()))):
        return list(cells)
    return worded if len(worded) == 1 else []


def _download_first(path: Path, names: list[str], url: str, captions: list[str]) -> TesseraError:
    caption, table = captions[0] if captions else "CAPTION_COLUMN", shlex.quote(str(path))
    kind = {".ndjson": "jsonl", ".pq": "parquet"}.get(path.suffix.lower(), path.suffix[1:].lower())
    steps = []
    if names[0] == "1":  # img2dataset needs a header, and Conceptual Captions comes without
        header = ["url" if n == url else "caption" if n == caption else f"c{n}" for n in names]
        kind = "csv" if kind == "csv" else "tsv"
        line = ("," if kind == "csv" else r"\t").join(header)
        steps.append(rf"(printf '{line}\n'; cat {table}) > with_header.{kind}")
        table, url, caption = f"with_header.{kind}", "url", "caption"
    steps.append(
        f"img2dataset --url_list {table} --input_format {kind} --url_col {shlex.quote(url)} "
        f"--caption_col {shlex.quote(caption)} --output_format webdataset --output_folder shards "
        "--resize_mode keep_ratio --image_size 384 --resize_only_if_bigger True"
    )
    return TesseraError(
        f"{path} holds URLs, not images. Download them (pip install img2dataset), "
        "then set data.source to `shards`:\n  " + "\n  ".join(steps)
    )
