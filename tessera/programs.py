"""Git and DVC, as the commands call them."""

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from pipeline.core.errors import TesseraError

DVC = (sys.executable, "-m", "dvc")
STAND_IN_AUTHOR = {"user.name": "Tessera", "user.email": "tessera@example.invalid"}


def git(folder: Path, *arguments: str) -> "subprocess.CompletedProcess[str]":
    if shutil.which("git") is None:
        raise TesseraError("there is no `git` on PATH, and DVC needs it. Install git.")
    command = ["git", "-c", "core.quotePath=false", *arguments]
    return subprocess.run(
        command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace"
    )


def author_options(folder: Path) -> list[str]:
    """With which git can commit as this folder's author, or without one."""
    own = {key: git(folder, "config", key).stdout.strip() for key in STAND_IN_AUTHOR}
    return [word for key in own for word in ("-c", f"{key}={own[key] or STAND_IN_AUTHOR[key]}")]


def with_this_python(environment: Mapping[str, str]) -> dict[str, str]:
    """The stages call `python`, and the environment may not have been activated."""
    path = [str(Path(sys.executable).parent), environment.get("PATH", os.defpath)]
    return {**environment, "PATH": os.pathsep.join(path)}


def run_dvc(arguments: Sequence[str], capture: bool = False) -> str:
    environment = with_this_python(os.environ)
    done = subprocess.run([*DVC, *arguments], env=environment, capture_output=capture, text=True)
    if done.returncode:
        reason = done.stderr.strip() if capture else "see the lines above."
        raise TesseraError(f"`dvc {arguments[0]}` failed: {reason}")
    return done.stdout or ""


def exec_dvc(arguments: Sequence[str], environment: Mapping[str, str]) -> NoReturn:
    """DVC takes over this process, so that a scheduler's signals reach it."""
    sys.stdout.flush()
    os.execve(sys.executable, [*DVC, *arguments], with_this_python(environment))
