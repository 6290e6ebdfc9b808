"""Follow a path that was written on another system."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from pipeline.sources.files.multimap import MultiMap
from pipeline.sources.files.paths import entries, fold, is_image_name

_ABSOLUTE = re.compile(r"/|[A-Za-z]:/")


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
                    (f"{folder}\0{fold(key)}", entry.name)
                    for entry in entries(Path(folder))
                    for key in _keys(entry.name)
                )
        return self._listings[f"{folder}\0{fold(name)}"]


def _keys(name: str) -> list[str]:
    return [name, name.rpartition(".")[0]] if is_image_name(name) else [name]
