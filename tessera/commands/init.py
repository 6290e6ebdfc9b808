"""`tessera init DIR`: a project with its own copy of the pipeline, under git and DVC."""

import argparse
import os
import shlex
import shutil
import subprocess
from pathlib import Path

from pipeline.config.load import overlay, parse_params
from pipeline.config.profiles import DEMO, demo_file
from pipeline.core.errors import TesseraError
from pipeline.sources.paths import is_pattern
from tessera.template import CODE_ROOT, profile_content, template_root
from tessera.yaml_edit import rewrite

CODE = ("stages", "pipeline")
FILES = ("dvc.yaml", ".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore")
WRITTEN = (*CODE, "profiles", "params.yaml", *FILES)
STAND_IN_AUTHOR = {"user.name": "Tessera", "user.email": "tessera@example.invalid"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write the project")
    parser.add_argument("--profile", default=DEMO, metavar="P", help="default: %(default)s")
    parser.add_argument(
        "--source", metavar="PATH", help="your captioned images (default: the demo)"
    )


def run(arguments: argparse.Namespace) -> None:
    folder = arguments.folder.expanduser()
    content = profile_content(arguments.profile, template_root())
    if arguments.source is not None:
        content = overlay(content, {"data": {"source": _source(arguments.source, folder)}})
    parse_params(content, f"profile {arguments.profile}")
    params = rewrite(demo_file(template_root()).read_text(encoding="utf-8"), content)
    _check_room(folder)
    _copy_template(folder)
    (folder / "params.yaml").write_text(params, encoding="utf-8")
    _commit(folder)
    print(f"Wrote a project on the {arguments.profile} profile. Next:")
    print(f"  cd {shlex.quote(str(folder))}\n  dvc repro")


def _source(given: str, folder: Path) -> str:
    """Relative if it lies in the project, so that the two can move together; else absolute."""
    if given == DEMO:
        return DEMO
    source, project = (Path(os.path.abspath(Path(p).expanduser())) for p in (given, folder))  # noqa: PTH100
    fixed = next(path for path in (source, *source.parents) if not is_pattern(str(path)))
    if not given or not fixed.exists():
        raise TesseraError(f"--source: there is no {source}. Give a folder or file that exists.")
    if project.is_relative_to(source):
        raise TesseraError(
            f"--source: the project would lie inside its own data, {source}. Choose another DIR."
        )
    if source.is_relative_to(project) and source.relative_to(project) != Path(DEMO):
        return source.relative_to(project).as_posix()
    return source.as_posix()


def _check_room(folder: Path) -> None:
    if shutil.which("git") is None:
        raise TesseraError("there is no `git` on PATH, and DVC needs it. Install git.")
    if folder.exists() and not folder.is_dir():
        raise TesseraError(f"{folder} is a file. Give a folder.")
    if taken := [name for name in WRITTEN if (folder / name).exists()]:
        raise TesseraError(
            f"{folder} already has {', '.join(taken)}. Nothing was written; give another folder."
        )


def _copy_template(folder: Path) -> None:
    template, junk = template_root(), shutil.ignore_patterns("__pycache__", "*.pyc")
    for tree in (*(CODE_ROOT / name for name in CODE), template / "profiles"):
        # Content only: the files of a system-wide installation may be read-only.
        shutil.copytree(tree, folder / tree.name, ignore=junk, copy_function=shutil.copyfile)
    shutil.copyfile(demo_file(template), folder / "profiles" / f"{DEMO}.yaml")
    (folder / ".dvc").mkdir(exist_ok=True)
    for name in FILES:
        shutil.copyfile(template / name, folder / name)


def _git(folder: Path, *arguments: str, check: bool = True) -> str:
    done = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True)
    if check and done.returncode:
        raise TesseraError(
            f"the project is written, but git failed in {folder}: {done.stderr.strip()}\n"
            "Mend that, then run `git init`, `git add .` and `git commit` there."
        )
    return done.stdout.strip()


def _commit(folder: Path) -> None:
    """`dvc exp run` and `dvc metrics diff` need a first commit."""
    _git(folder, "init", "--quiet")
    author = [
        word
        for key, value in STAND_IN_AUTHOR.items()
        if not _git(folder, "config", key, check=False)
        for word in ("-c", f"{key}={value}")
    ]
    _git(folder, "add", "--force", "--", *WRITTEN)
    message = "Start a Tessera project"
    _git(folder, *author, "commit", "--quiet", "--message", message, "--", *WRITTEN)
