"""Profiles. Each overlays the one that it `extends`, or else the demo.

One that extends `nothing` stands alone, as the demo does, and reads as a whole params.yaml.
"""

import difflib
from functools import reduce
from pathlib import Path
from typing import Any

from pipeline.config.load import completed, overlay, read_yaml
from pipeline.core.errors import TesseraError

DEMO = "demo"


def demo_file(root: Path) -> Path:
    """params.yaml is the demo until a profile is applied, which first copies it to profiles/."""
    copy = root / "profiles" / f"{DEMO}.yaml"
    return copy if copy.exists() else root / "params.yaml"


def profile_names(root: Path) -> list[str]:
    return [DEMO, *sorted({path.stem for path in root.glob("profiles/*.yaml")} - {DEMO})]


def profile_content(name: str, root: Path) -> dict[str, Any]:
    """Every key of params.yaml, with its value in this profile of `root`."""
    return completed(overlay(read_yaml(demo_file(root)), read_profile(name, root)))


def read_profile(name: str, root: Path) -> dict[str, Any]:
    """What the profile lays over the demo: every key, if it does not descend from the demo."""
    first, *overlays = lineage(name, root)
    start = {} if first == demo_file(root) else completed(own_values(first))
    return reduce(overlay, map(own_values, overlays), start)


def own_values(path: Path) -> dict[str, Any]:
    return {key: value for key, value in read_yaml(path).items() if key != "extends"}


def lineage(name: str, root: Path, children: tuple[str, ...] = ()) -> list[Path]:
    """The profile's files: one that stands alone, then each overlay in turn."""
    path = root / "profiles" / f"{name}.yaml"
    if name in children:
        circle = " -> ".join([*children, name])
        raise TesseraError(
            f"profiles extend each other in a circle: {circle}. Remove one `extends`."
        )
    if name not in (known := profile_names(root)):
        nearest = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean `{nearest[0]}`? " if nearest else ""
        place = f"profiles/{children[-1]}.yaml: extends: " if children else ""
        raise TesseraError(
            f"{place}there is no profile `{name}`. {hint}The profiles are {', '.join(known)}."
        )
    if name == DEMO:
        return [demo_file(root)]
    parent = read_yaml(path).get("extends")
    if parent == "nothing":
        return [path]
    return [*lineage(DEMO if parent is None else str(parent), root, (*children, name)), path]
