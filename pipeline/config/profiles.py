"""Profiles: overlays on the demo's params.yaml, which may build on one another with `extends`."""

import difflib
from pathlib import Path
from typing import Any

from pipeline.config.load import overlay, read_yaml
from pipeline.core.errors import TesseraError

DEMO = "demo"


def demo_file(root: Path) -> Path:
    """params.yaml is the demo until a profile is applied, which first copies it to profiles/."""
    copy = root / "profiles" / f"{DEMO}.yaml"
    return copy if copy.exists() else root / "params.yaml"


def profile_names(root: Path) -> list[str]:
    return [DEMO, *sorted({path.stem for path in root.glob("profiles/*.yaml")} - {DEMO})]


def read_profile(name: str, root: Path) -> dict[str, Any]:
    """The overlay in `root`/profiles, on top of those that it extends. The demo's is empty."""
    return _resolve(name, root, [])


def _resolve(name: str, root: Path, children: list[str]) -> dict[str, Any]:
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
        return {}
    content = read_yaml(path)
    parent = content.pop("extends", None)
    if parent is None:
        return content
    return overlay(_resolve(str(parent), root, [*children, name]), content)
