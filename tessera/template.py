"""The files that a new project starts from: inside an installed wheel, or else in the checkout."""

from pathlib import Path
from typing import Any

from pipeline.config.load import overlay, read_yaml
from pipeline.config.profiles import DEMO, demo_file, read_profile

CODE_ROOT = Path(__file__).resolve().parent.parent


def template_root() -> Path:
    """The folder with the packaged params.yaml, dvc.yaml and profiles/."""
    packaged = CODE_ROOT / "tessera" / "project_files"
    return packaged if packaged.is_dir() else CODE_ROOT


def profile_content(profile: str = DEMO, project: Path = Path()) -> dict[str, Any]:
    """All the params under a profile: the project's own, or outside a project the packaged one."""
    in_project = (project / "profiles").is_dir() and (project / "params.yaml").is_file()
    root = project if in_project else template_root()
    return overlay(read_yaml(demo_file(root)), read_profile(profile, root))
