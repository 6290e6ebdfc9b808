"""Choose the copy of `pipeline` that a command runs on.

A project's models were made by its own copy, which may have been edited, so that copy goes first.
One of another release fits only that release's commands.
"""

import os
import sys
from pathlib import Path
from typing import NoReturn

from tessera import release
from tessera.library import layout_of, template_root

NEVER_THE_PROJECTS = ("init", "upgrade")
# With `pipeline` imported first, those commands do not choose again, and so hand over forever.
RUN_FROM_PATHS = (
    "import sys; sys.path[:0] = sys.argv[1:3]; del sys.argv[1:3]; import pipeline, tessera.__main__"
)


def code_root(words: list[str]) -> Path:
    """The folder to import `pipeline` from. Does not return if other commands have to take over."""
    project = Path.cwd()
    is_project = (project / "params.yaml").is_file() and layout_of(project / "pipeline")
    if not is_project or not words or words[0] in NEVER_THE_PROJECTS or words[0].startswith("-"):
        return template_root()
    archive = release.archive_of(project)
    if archive is None:
        return project
    try:
        theirs = release.read_archive(archive)
    except ValueError as error:
        raise SystemExit(f"error: {error}") from None
    if release.under(release.COMMANDS, theirs) == release.installed_commands():
        return project
    own = release.under("pipeline/", release.project_files(project))
    if own != release.under("pipeline/", theirs) and f"tessera/commands/{words[0]}.py" in theirs:
        _hand_over(project, archive, words)
    return template_root()


def _hand_over(project: Path, archive: Path, words: list[str]) -> NoReturn:
    print(
        "note: this project has edited code of another release, so that release's commands run. "
        "`tessera upgrade` brings in this one.",
        file=sys.stderr,
    )
    arguments = ["-c", RUN_FROM_PATHS, str(project), str(archive), *words]
    os.execv(sys.executable, [sys.executable, *arguments])
