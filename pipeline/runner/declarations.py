"""How dvc.yaml declares code: a stage depends on one file that fingerprints all that it imports."""

import io
from pathlib import Path

from ruamel.yaml import YAML

from pipeline.core.errors import warn
from pipeline.core.files import write_versioned
from pipeline.runner.fingerprints import CODE, stage_code
from pipeline.tracking.graph import CODE_STAGE, CODE_VERSION, code_file, read_stages

UNFINISHED_UPGRADE = ".tessera/unfinished-upgrade.json"  # there while conflicts wait


def _scripts(root: Path) -> list[str]:
    return sorted({path.stem for path in root.glob("stages/*.py")} - {CODE_STAGE, "__init__"})


def write_fingerprints(root: Path) -> None:
    """Also of scripts that dvc.yaml does not name yet, since DVC lets no stage depend on it."""
    stages = read_stages(root / "dvc.yaml")
    for name in _scripts(root):
        stage = stages.get(name, {})
        code = stage_code(root, name, stage.get("params") or [])
        write_versioned(root / code_file(name), "code", CODE_VERSION, {"files": code})
        if stage and code_file(name) not in (stage.get("deps") or []):
            warn(
                f"stage {name} will not rerun when the code that it imports changes. "
                f"Add {code_file(name)} to stages.{name}.deps in dvc.yaml."
            )


def with_fingerprints(root: Path, text: str) -> str:
    """The text of a dvc.yaml, with each stage's list of code files replaced by its fingerprint."""
    yaml = YAML()
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.width, yaml.preserve_quotes = 100, True
    document, changed = yaml.load(text), False
    for name, stage in document["stages"].items():
        listed = list(stage.get("deps") or [])
        if name in _scripts(root) and code_file(name) not in listed:
            data = [path for path in listed if not (path.startswith(CODE) and path.endswith(".py"))]
            stage["deps"], changed = [code_file(name), *data], True
    written = io.StringIO()
    yaml.dump(document, written)
    return written.getvalue() if changed else text
