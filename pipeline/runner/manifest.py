"""The file that marks a stage's output as finished, and holds one digest of everything in it."""

from collections.abc import Sequence
from pathlib import Path

from pipeline.core import files
from pipeline.core.digests import noted_digests
from pipeline.core.world import World

MANIFEST = "manifest.json"
VERSION = 1


def output_fingerprint(folder: Path) -> str:
    """The digest of everything in a finished stage's output."""
    return str(files.read_versioned(folder / MANIFEST, "output", VERSION)["fingerprint"])


def write_manifest(output: Path, stage: str, workspaces: Sequence[Path], world: World) -> None:
    """Every rank calls it, and reads a share of the files whose digest was not noted."""
    world.barrier()
    paths = files.files_under(output) if world.is_main else []
    digests = noted_digests(paths, workspaces if world.is_main else [])
    unread = world.broadcast([path for path in paths if path not in digests])
    own = {path: files.file_digest(path) for path in unread[world.rank :: world.size]}
    for share in world.gather(own):
        digests |= share
    if world.is_main:
        named = {path.relative_to(output).as_posix(): digest for path, digest in digests.items()}
        content = {"stage": stage, "fingerprint": files.fingerprint(named)}
        files.write_versioned(output / MANIFEST, "output", VERSION, content)
