"""`tessera upgrade`: merge this release's code into a project, and adopt the project's results."""

import argparse
from pathlib import Path

from pipeline.config.load import read_yaml
from pipeline.core import files
from pipeline.core.errors import TesseraError, warn
from pipeline.runner.declarations import UNFINISHED_UPGRADE
from tessera import release
from tessera.edits import APPLIED, applied_profile, remember_profile
from tessera.programs import git
from tessera.upgrading.adoption import adopt, edited_stages, live_workspaces
from tessera.upgrading.text import CONFLICT
from tessera.upgrading.tree import merge_tree, write_tree

VERSION = 1
MANAGED = (*release.TREES, *release.SINGLES, ".tessera")
AGAIN = "Then run `tessera upgrade` again, to keep your results. `git reset --hard` undoes it all."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace) -> None:
    root = Path()
    if (root / UNFINISHED_UPGRADE).is_file() or _merge(root):
        _finish(root)


def _merge(root: Path) -> bool:
    """False if the project has this release already."""
    params, base = read_yaml(root / "params.yaml"), _base(root)
    read_yaml(root / "dvc.yaml")  # names a mistake in it, before anything is written
    tests = release.starter_tests(root, base)
    theirs, commands = release.installed_files() | tests, release.installed_commands()
    if base == theirs | commands:
        print("This project has this release's code already.")
        return False
    _check_committed(root)
    base = {name: text for name, text in base.items() if not name.startswith(release.COMMANDS)}
    yours = release.project_files(root, tests)
    tree = merge_tree(root, base, yours, theirs)
    pending = {"workspaces": live_workspaces(root), "edited": edited_stages(root)}

    remember_profile(root, applied_profile(root, params))
    write_tree(root, tree, yours)
    release.write_archive(root / release.ARCHIVE, theirs | commands)
    files.write_versioned(root / UNFINISHED_UPGRADE, "upgrade", VERSION, pending)
    # Staged, so that `git reset --hard` removes the new files too.
    git(root, "add", "--update", "--", *release.TREES)
    git(root, "add", "--force", "--", *tree.files, release.ARCHIVE, APPLIED, UNFINISHED_UPGRADE)
    for name in sorted(set(tree.edits) - tree.conflicts.keys()):
        print(f"Kept your changes in {name}.")
    if tree.conflicts:
        listed = "".join(f"\n  {name}: {problem}" for name, problem in tree.conflicts.items())
        raise TesseraError(f"the new code is in, but these files conflict:{listed}\n{AGAIN}")
    return True


def _finish(root: Path) -> None:
    pending = files.read_versioned(root / UNFINISHED_UPGRADE, "upgrade", VERSION)
    present = release.project_files(root, [*release.TESTS, *release.PYTEST_INI])
    if marked := [name for name, text in present.items() if CONFLICT.search(text)]:
        raise TesseraError(f"resolve the conflicts that are marked in {', '.join(marked)}. {AGAIN}")
    adopted = adopt(root, pending["workspaces"])
    (root / UNFINISHED_UPGRADE).unlink()
    git(root, "add", "--update", "--", *release.TREES, "dvc.yaml", ".tessera")
    if edited := [stage for stage in adopted if stage in pending["edited"]]:
        warn(
            f"the code of {', '.join(edited)} was edited after its last run, and the results of "
            "that run are kept all the same. To run a stage anew, delete checkpoints/STAGE and "
            "run `dvc repro --force --single-item STAGE`."
        )
    print(
        f"Upgraded. {len(adopted)} finished stages and {len(pending['workspaces'])} folders of "
        "checkpoints count as the new code's.\nparams.yaml is as it was; docs/keys.md lists "
        "every key's default. Review with `git diff HEAD`, and commit with `git commit --all`."
    )


def _base(root: Path) -> release.Files:
    archive = release.archive_of(root)
    if (root / "tessera" / "cli.py").is_file():
        raise TesseraError(
            "this is a checkout of Tessera. Use `git pull`, then `tessera resume` to go on from "
            "your checkpoints."
        )
    if archive is None:
        raise TesseraError(
            f"{release.ARCHIVE} is missing, so your edits cannot be told from the release's code. "
            "Restore it from git."
        )
    return release.read_archive(archive)


def _check_committed(root: Path) -> None:
    """Files that git does not know count only where the upgrade writes."""
    changed = git(root, "status", "--porcelain", "--untracked-files=no", "--", ".")
    if changed.returncode:
        raise TesseraError(
            "an upgrade needs git, so that it can be undone. Run `git init`, `git add .` and "
            f"`git commit` here. Git says: {changed.stderr.strip()}"
        )
    new = git(root, "ls-files", "--others", "--exclude-standard", "--", *MANAGED).stdout
    if names := [line[3:] for line in changed.stdout.splitlines()] + new.splitlines():
        named = ", ".join(names[:5]) + (" and more" if len(names) > 5 else "")
        raise TesseraError(
            f"there are uncommitted changes in {named}. Nothing was written. "
            "Commit or stash them, and run `tessera upgrade` again."
        )
