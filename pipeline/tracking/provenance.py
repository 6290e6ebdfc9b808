"""The git commit that a run starts from, and a name that says what differs from it."""

import json
import os
import subprocess
from collections.abc import Collection
from pathlib import Path

from pipeline.config.load import flatten, parse_yaml, read_yaml
from pipeline.core.credentials import without_credentials
from pipeline.core.errors import TesseraError

CHANGES_IN_A_NAME = 3
LONGEST_VALUE_IN_A_NAME = 40


def _git(root: Path, *arguments: str) -> str:
    """Empty where there is no git, no repository or no commit."""
    try:
        done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return ""
    return done.stdout.decode(errors="replace").strip()


def last_commit(root: Path) -> str:
    return os.environ.get("DVC_EXP_BASELINE_REV") or _git(root, "rev-parse", "HEAD")


def source_tags(root: Path) -> dict[str, str]:
    tags = {
        "mlflow.source.git.commit": last_commit(root),
        "dvc.experiment": os.environ.get("DVC_EXP_NAME", ""),
    }
    return {key: value for key, value in tags.items() if value}


def run_name(root: Path, code: Collection[str]) -> str:
    commit = last_commit(root)
    if not commit:
        return "uncommitted"
    try:
        before = flatten(parse_yaml(_git(root, "show", f"{commit}:./params.yaml").encode(), commit))
    except TesseraError:
        before = {}
    after = flatten(read_yaml(root / "params.yaml"))
    changes = [
        f"{key}={_short(value)}"
        for key, value in after.items()
        if key not in before or before[key] != value
    ]
    parents = {key.rsplit(".", 1)[0] for key in after}
    changes += [f"{key} unset" for key in before if key not in after and key not in parents]
    edited = _git(root, "diff", "--name-only", "--relative", commit, "--", *code).splitlines()
    changes += [f"edited {path}" for path in edited if path in code]
    if not changes:
        return f"commit {commit[:7]}"
    more = len(changes) - CHANGES_IN_A_NAME
    return ", ".join(changes[:CHANGES_IN_A_NAME]) + (f" and {more} more" if more > 0 else "")


def _short(value: object) -> str:
    value = without_credentials(value)  # first: a URL that is cut short is not recognised
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= LONGEST_VALUE_IN_A_NAME else "…" + text[-LONGEST_VALUE_IN_A_NAME:]
