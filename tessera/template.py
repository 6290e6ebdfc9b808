"""A profile's params: a project's own, or outside one those that a new project starts from."""

from pathlib import Path
from typing import Any

from pipeline.config.load import overlay, read_yaml
from pipeline.config.profiles import DEMO, demo_file, read_profile
from tessera.library import template_root


def profile_content(profile: str = DEMO, project: Path = Path()) -> dict[str, Any]:
    in_project = (project / "profiles").is_dir() and (project / "params.yaml").is_file()
    root = project if in_project else template_root()
    return overlay(read_yaml(demo_file(root)), read_profile(profile, root))
