"""Tell a user's edits of params.yaml from what a profile put there."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.config.profiles import DEMO, profile_names
from pipeline.core import files
from pipeline.core.errors import TesseraError
from tessera.template import profile_content

APPLIED = ".tessera/profile.json"  # the params as the last profile had them
VERSION = 1
# A profile that is this many values nearer than APPLIED means that params.yaml was replaced.
REPLACED = 10
SOURCE = ("data", "source")
ABSENT = object()

Key = tuple[str, ...]


def leaves(tree: Mapping[str, Any], prefix: Key = ()) -> dict[Key, Any]:
    found: dict[Key, Any] = {}
    for name, value in tree.items():
        nested = value and isinstance(value, dict)
        found |= leaves(value, (*prefix, name)) if nested else {(*prefix, name): value}
    return found


def overlaps(key: Key, other: Key) -> bool:
    """Whether the two are the same, or one lies within the other."""
    return key[: len(other)] == other[: len(key)]


def remember_profile(root: Path, content: Mapping[str, Any]) -> None:
    files.write_versioned(root / APPLIED, "profile", VERSION, {"params": content})


def applied_profile(root: Path, current: Mapping[str, Any]) -> dict[str, Any]:
    """The params that `current` was edited from: as remembered, or else the nearest profile's."""
    values = leaves(current)

    def distance(content: Mapping[str, Any]) -> int:
        given = leaves(content)
        return sum(given.get(key, ABSENT) != value for key, value in values.items())

    candidates: list[tuple[int, dict[str, Any]]] = []
    if (root / APPLIED).is_file():
        content = files.read_versioned(root / APPLIED, "profile", VERSION)["params"]
        candidates.append((distance(content) - REPLACED, content))
    for name in profile_names(root):
        with suppress(TesseraError):  # a broken profile cannot have been applied
            content = profile_content(name, root)
            candidates.append((distance(content), content))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def find_edits(root: Path, current: Mapping[str, Any]) -> dict[Key, Any]:
    """The user's values. ABSENT stands for a key that they removed."""
    before, now = leaves(applied_profile(root, current)), leaves(current)
    edits = {key: value for key, value in now.items() if before.get(key, ABSENT) != value}
    # A copy of the demo that `tessera use` made may hold the user's own source.
    if now.get(SOURCE, DEMO) != DEMO and before.get(SOURCE) == _demo_source(root):
        edits[SOURCE] = now[SOURCE]
    removed = [key for key in before if key not in now and not any(overlaps(key, e) for e in edits)]
    return edits | dict.fromkeys(removed, ABSENT)


def _demo_source(root: Path) -> Any:
    return leaves(profile_content(DEMO, root)).get(SOURCE)


def with_edits(content: Mapping[str, Any], edits: Mapping[Key, Any]) -> dict[str, Any]:
    edited = dict(content)
    for (name, *rest), value in edits.items():
        inner = edited.get(name)
        if rest and isinstance(inner, dict):
            edited[name] = with_edits(inner, {tuple(rest): value})
        elif value is not ABSENT:
            edited[name] = with_edits({}, {tuple(rest): value}) if rest else value
        elif not rest:
            edited.pop(name, None)
    return edited
