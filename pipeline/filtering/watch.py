"""Let DVC see the files behind data.source, which its `deps` cannot name.

A dependency is one fixed path, and a source may be a list, a pattern, or a table whose images lie
elsewhere. So filter_pairs depends on a fixed set of links, which are pointed at the data:

.sources/0 ... 7   links to folders, or placeholders where there are fewer
.sources/files/    links to the files that lie outside those folders
"""

import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from pipeline.core.credentials import without_credentials
from pipeline.core.errors import warn
from pipeline.core.files import write_json
from pipeline.sources.base import Source
from pipeline.sources.files.paths import is_image_name
from pipeline.sources.layout import Layout

LINKS = ".sources"
SLOTS = 8
MAX_FOLDERS = 10_000
UNUSED = "No folder is linked here.\n"  # DVC warns of a dependency that is empty


def watch(
    sources: Sequence[Source],
    project: Path,
    enabled: bool = True,
    links: str = LINKS,
    slots: int = SLOTS,
) -> str:
    """Point the links at the sources. Returns a digest of their files' names, sizes and times."""
    here, digest = project.resolve(), hashlib.sha256()
    folders: set[Path] = set()
    for path in Layout(sources).files():
        digest.update(os.fsencode(path) + _stamp(path))
        if enabled and (path.endswith("/") or is_image_name(path)):
            if folder := _watchable(os.path.dirname(path), here):  # noqa: PTH120
                folders.add(folder)
            if len(folders) > MAX_FOLDERS:
                folders = set(_merged(folders, here, MAX_FOLDERS // 2))
    linked = [folder for folder in _merged(folders, here, slots)[:slots] if _dvc_can_read(folder)]
    others = _outside(Layout(sources).files(), linked, here) if enabled else []
    _link(project / links, slots, linked, others)
    _watchable.cache_clear()
    return digest.hexdigest()[:16]


def record_source(project: Path, source: str | list[str]) -> None:
    """DVC points the links again when this file is missing or names another source."""
    write_json(project / LINKS / "source.json", without_credentials(source))


def _stamp(path: str) -> bytes:
    try:
        status = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return b"\0"
    return b"\0" if path.endswith("/") else b"\0%d %d\0" % (status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=1024)
def _watchable(folder: str, project: Path) -> Path | None:
    """A folder that holds the project would change with every run."""
    if not os.path.isdir(folder or "."):  # noqa: PTH112
        return None
    real = Path(folder).resolve()
    return None if project.is_relative_to(real) else real


def _merged(folders: Iterable[Path], project: Path, limit: int) -> list[Path]:
    """Replace the closest relatives by their common parent until few enough are left."""
    outermost: list[Path] = []
    for folder in sorted(folders):
        if not (outermost and folder.is_relative_to(outermost[-1])):
            outermost.append(folder)
    parents = {Path(os.path.commonpath(pair)) for pair in pairwise(outermost)}
    parents = {parent for parent in parents if not project.is_relative_to(parent)}
    if len(outermost) <= limit or not parents:
        return outermost
    depth = max(len(parent.parts) for parent in parents)
    return _merged([*outermost, *(p for p in parents if len(p.parts) == depth)], project, limit)


def _dvc_can_read(folder: Path) -> bool:
    """DVC gives up on a folder with a broken link or an unreadable file in it."""
    if not os.access(folder, os.R_OK):
        return True
    with os.scandir(folder) as entries:
        for entry in entries:
            if os.path.isdir(entry):  # noqa: PTH112
                if not (entry.is_symlink() or entry.name == ".git" or _dvc_can_read(Path(entry))):
                    return False
            elif entry.name == ".dvcignore" or not _is_readable(entry.path):
                warn(f"DVC will not notice new images while {entry.path} is there. Remove it.")
                return False
    return True


def _is_readable(path: str) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK)  # noqa: PTH113


def _outside(paths: Iterable[str], folders: list[Path], project: Path) -> Iterator[Path]:
    @lru_cache(maxsize=1024)
    def is_covered(parent: str) -> bool:
        real = _watchable(parent, project)
        return real is not None and any(map(real.is_relative_to, folders))

    for path in paths:
        if not is_covered(os.path.dirname(path)) and _is_readable(path):  # noqa: PTH120
            yield Path(path).absolute()


def _link(links: Path, slots: int, folders: list[Path], files: Iterable[Path]) -> None:
    shutil.rmtree(links / "files", ignore_errors=True)
    (links / "files").mkdir(parents=True)
    (links / "files" / "README").write_text("Links that let DVC see the files of a source.\n")
    (links / ".gitignore").write_text("*\n")
    for number, file in enumerate(files):
        (links / "files" / str(number)).symlink_to(file)
    for number in range(slots):
        slot = links / str(number)
        slot.unlink(missing_ok=True)
        if number < len(folders):
            slot.symlink_to(folders[number], target_is_directory=True)
        else:
            slot.write_text(UNUSED)
