"""A profile's params: a project's own, or outside one those that a new project starts from."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pipeline.config import profiles
from pipeline.config.load import completed, leaves, read_yaml
from tessera.edits import differences, with_edits
from tessera.library import template_root
from tessera.yaml_edit import Comment, comments_of, rewrite

DESCRIPTION = re.compile(r"(#.*\n)*")  # the comment with which a profile opens


def profile_content(profile: str = profiles.DEMO, project: Path = Path()) -> dict[str, Any]:
    in_project = (project / "profiles").is_dir() and (project / "params.yaml").is_file()
    return profiles.profile_content(profile, project if in_project else template_root())


def params_text(
    profile: str, root: Path, wanted: Mapping[str, Any], notes: Iterable[Comment] = ()
) -> str:
    """A params.yaml that means `wanted`, in the profile's layout, with its comments and `notes`."""
    paths = profiles.lineage(profile, root)
    texts = [path.read_text(encoding="utf-8-sig") for path in paths]
    bodies = [DESCRIPTION.sub("", text, count=1) for text in texts]
    notes = [*(c for body in bodies[1:] for c in comments_of(body) if c.text), *notes]
    first, *overlays = map(profiles.own_values, paths)
    # DVC refuses a params.yaml that lacks a key or a section which dvc.yaml names.
    stages = read_yaml(root / "dvc.yaml")["stages"].values()
    named = [tuple(k.split(".")) for s in stages for k in s.get("params", []) if isinstance(k, str)]
    shown = {*named, *(c.key for c in notes), *(key for own in overlays for key in leaves(own))}
    values = {key: value for key, value in leaves(wanted).items() if key in shown}
    content = with_edits(first, values | differences(completed(first), wanted))
    content |= {name: {} for name, *_ in named if name in wanted and name not in content}
    return texts[-1].removesuffix(bodies[-1]) + rewrite(bodies[0], content, notes)
