"""`tessera use PROFILE`: apply a profile to params.yaml, keeping its comments."""

import argparse
import shutil
from pathlib import Path
from typing import Any

from pipeline.config.load import flatten, overlay, parse_params, read_yaml
from pipeline.config.profiles import DEMO, demo_file, profile_names, read_profile
from pipeline.core import files
from pipeline.core.errors import TesseraError
from tessera.yaml_edit import one_line, rewrite

SOURCE = ("data", "source")
ABSENT = object()

Key = tuple[str, ...]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("profile", help="`demo`, or the name of a file in profiles/ without .yaml")


def run(arguments: argparse.Namespace) -> None:
    root, path = Path(), Path("params.yaml")
    current = read_yaml(path)
    edits = _edits_to_keep(root, arguments.profile, current)
    demo = read_yaml(demo_file(root))
    wanted = overlay(overlay(demo, read_profile(arguments.profile, root)), edits)
    try:
        parse_params(wanted, f"profile {arguments.profile}")
    except TesseraError as error:
        own = [key for key in flatten(edits) if key != ".".join(SOURCE)]
        hint = f"\nYour edits of {', '.join(own)} count too; `tessera use demo` undoes them."
        raise TesseraError(f"{error}{hint if own else ''}\nparams.yaml is unchanged.") from None
    if wanted != current:
        text = rewrite(path.read_text(encoding="utf-8-sig"), wanted)
        if demo_file(root) == path:
            print(f"Copied params.yaml to profiles/{DEMO}.yaml, for `tessera use {DEMO}`.")
            shutil.copyfile(path, root / "profiles" / f"{DEMO}.yaml")
        newline = "\r\n" if b"\r\n" in path.read_bytes() else "\n"
        with files.atomic(path) as partial:
            partial.write_text(text, encoding="utf-8", newline=newline)
    _report(flatten(current), flatten(wanted), flatten(edits), arguments.profile)


def _leaves(tree: dict[str, Any], prefix: Key = ()) -> dict[Key, Any]:
    leaves: dict[Key, Any] = {}
    for name, value in tree.items():
        nested = value and isinstance(value, dict)
        leaves |= _leaves(value, (*prefix, name)) if nested else {(*prefix, name): value}
    return leaves


def _edits_to_keep(root: Path, profile: str, current: dict[str, Any]) -> dict[str, Any]:
    """Values that no profile gives are the user's. They stay unless this profile sets their key."""
    # A copy of the demo that `use` made may hold the user's own source.
    demo = _leaves(read_yaml(demo_file(root))) | {SOURCE: DEMO}
    target = _leaves(read_profile(profile, root))
    known = [demo]
    for name in profile_names(root):
        try:
            known.append(_leaves(read_profile(name, root)))
        except TesseraError:  # a broken profile cannot have been applied
            continue
    edits: dict[str, Any] = {}
    for key, value in _leaves(current).items():
        if any(values.get(key, ABSENT) == value for values in known):
            continue
        overridden = profile == DEMO or any(key[:n] in target for n in range(1, len(key) + 1))
        if key == SOURCE or not overridden:
            for name in reversed(key):
                value = {name: value}
            edits = overlay(edits, value)
    return edits


def _report(old: dict[str, Any], new: dict[str, Any], kept: dict[str, Any], profile: str) -> None:
    def show(values: dict[str, Any], key: str) -> str:
        return one_line(values[key]) if key in values else "(unset)"

    changed = [key for key in new | old if old.get(key, ABSENT) != new.get(key, ABSENT)]
    for key in changed:
        print(f"{key}: {show(old, key)} -> {show(new, key)}")
    for key in kept:
        print(f"{key}: {show(kept, key)} (yours, kept)")
    if changed:
        print(f"params.yaml now follows the {profile} profile. `dvc repro` runs what that affects.")
    else:
        print(f"params.yaml follows the {profile} profile already.")
