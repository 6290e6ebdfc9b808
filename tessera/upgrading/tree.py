"""Merge a new release's files into a project's, without touching the disk."""

from dataclasses import dataclass, field
from pathlib import Path

from pipeline.runner.declarations import with_fingerprints
from tessera.edits import merged_profiles
from tessera.release import Files
from tessera.upgrading.imports import Imports, undefined_names
from tessera.upgrading.moves import destination
from tessera.upgrading.text import CONFLICT, merge

OPTIONAL = ("profiles/", "tests/", "pytest.ini")


@dataclass
class MergedTree:
    files: Files  # all that the project is to hold
    edits: list[str] = field(default_factory=list)  # the files that carry the user's changes
    conflicts: dict[str, str] = field(default_factory=dict)  # file: what is wrong in it


def merge_tree(root: Path, base: Files, yours: Files, theirs: Files) -> MergedTree:
    tree = MergedTree(theirs | merged_profiles(base, yours, theirs))
    for path in base.keys() - yours.keys():
        if path.startswith(OPTIONAL):  # deleted by the user; code is needed, and comes back
            tree.files.pop(path, None)
    for path, content in yours.items():
        before = base.get(path, b"")
        if path == "dvc.yaml":  # lists of code files, which a program wrote, are nobody's edit
            before, content = (
                with_fingerprints(root, x.decode()).encode() for x in (before, content)
            )
        if path in base and content == before:
            continue
        target = destination(path, theirs) if path in base else path
        if path in base and target not in theirs:
            target, tree.files[path] = path, content
            tree.conflicts[path] = (
                "you edited it, and this release has no such file. Carry your change over, "
                "and delete it."
            )
        elif target not in theirs or (path.startswith("profiles/") and path not in base):
            tree.files[path] = content  # the user's own, even if a new profile has its name
        elif not path.startswith("profiles/"):
            tree.files[target] = merge(target, before, content, tree.files[target])
        tree.edits.append(target)
        if target.endswith(".py") and (
            gone := undefined_names(tree.files[target]) - undefined_names(content)
        ):
            named = ", ".join(f"`{name}`" for name in sorted(gone))
            tree.conflicts[target] = f"your edit uses {named}, which this release has renamed."
        if CONFLICT.search(tree.files[target]):
            tree.conflicts[target] = (
                f"your edit of {path} and this release change the same lines. "
                "Choose between the versions at each `<<<<<<< yours`."
            )
    marked = {path: theirs[path] for path in theirs if CONFLICT.search(tree.files.get(path, b""))}
    imports = Imports(base, tree.files | marked)  # a marked file does not parse
    for path in tree.edits:
        if path.endswith(".py") and (path in theirs or path not in base):
            tree.files[path], lost = imports.mend(tree.files[path])
            if lost:
                named = ", ".join(f"`{line}`" for line in lost)
                tree.conflicts.setdefault(path, f"this release has moved or renamed {named}.")
    return tree
