"""What to do with a table of URLs."""

import os
import shlex
from collections.abc import Callable

from pipeline.sources.base import OnlyUrls
from pipeline.sources.files.text import suffix_of
from pipeline.sources.tables.formats import Rows

_FORMATS = {".ndjson": "jsonl", ".jsonlines": "jsonl", ".pq": "parquet"}
_READ_BY_IMG2DATASET = ("csv", "tsv", "json", "jsonl", "parquet")


def download_first(rows: Rows, names: list[str], url: str, captions: list[str]) -> OnlyUrls:
    path, name = rows.path, rows.search.name
    if is_about_a_shard(str(path)):
        return OnlyUrls(
            f"{name} holds URLs, and img2dataset's shards are in {path.parent}. Give that folder."
        )
    caption, table = next(iter(captions), "CAPTION_COLUMN"), shlex.quote(name)
    kind = _FORMATS.get(suffix_of(path), suffix_of(path)[1:])
    compressed = path.suffix.lower() == ".gz"
    first, steps = "Download them", []
    if names[0] == "1":  # img2dataset needs a header, and Conceptual Captions comes without
        header = ["url" if n == url else "caption" if n == caption else f"c{n}" for n in names]
        kind = "csv" if kind == "csv" else "tsv"
        line = ("," if kind == "csv" else r"\t").join(header)
        show = "gzip -dc" if compressed else "cat"
        steps.append(rf"(printf '{line}\n'; {show} {table}) > with_header.{kind}")
        table, url, caption = f"with_header.{kind}", "url", "caption"
    elif (rows.document and not rows.document.is_flat) or kind not in _READ_BY_IMG2DATASET:
        first, table, kind = "Save its rows as rows.jsonl, download them", "rows.jsonl", "jsonl"
    elif compressed:
        kind += ".gz"
    steps.append(
        f"img2dataset --url_list {table} --input_format {kind} --url_col {shlex.quote(url)} "
        f"--caption_col {shlex.quote(caption)} --output_format webdataset --output_folder shards "
        "--resize_mode keep_ratio --image_size 384 --resize_only_if_bigger True"
    )
    seen = ""
    if image := rows.search.any_image():
        seen = f" No column names the images that are here, such as {image}: if they are the "
        seen += "table's, add a column of their names. If not:"
    return OnlyUrls(
        f"{name} holds URLs, not images.{seen} {first} (pip install img2dataset), "
        "then set data.source to `shards`:\n  " + "\n  ".join(steps)
    )


def is_about_a_shard(path: str, exists: Callable[[str], bool] = os.path.exists) -> bool:
    """img2dataset leaves a table of URLs and a file of counts beside each tar."""
    shard = path.removesuffix(".parquet").removesuffix("_stats.json")
    return shard != path and exists(f"{shard}.tar") and exists(f"{shard}_stats.json")
