"""Make finished stages and checkpoints count as the new code's, so that nothing is done again."""

import json
from collections.abc import Sequence
from pathlib import Path

from pipeline.core.files import file_digest, read_json
from pipeline.runner.declarations import write_fingerprints
from pipeline.runner.fingerprints import CODE, source_digest, stage_code
from pipeline.runner.workspace import Workspace, workspaces
from pipeline.tracking.graph import CODE_STAGE, code_file, read_stages
from tessera.programs import run_dvc

CODE_PATHS = (*CODE, f"outputs/{CODE_STAGE}/")


def _changes_since_last_run(root: Path) -> dict[str, list[str]]:
    """For each stage that DVC would run: the paths that have changed, or DVC's other reason."""
    if not (root / "dvc.lock").is_file():
        return {}
    status = json.loads(run_dvc(["status", "--json"], capture=True))
    return {
        stage: [
            name
            for reason in reasons
            for name in ([reason] if isinstance(reason, str) else next(iter(reason.values())))
        ]
        for stage, reasons in status.items()
    }


def edited_stages(root: Path) -> list[str]:
    """Those whose code changed after they ran. DVC knows only once it has fingerprinted that."""
    changes = _changes_since_last_run(root)
    known = [name for name in changes if any(p.startswith(CODE_PATHS) for p in changes[name])]
    recorded = sorted(root.glob(code_file("*")))
    return known + [p.stem for p in recorded if not _is_present(read_json(p)["files"], root)]


def live_workspaces(root: Path) -> list[str]:
    """Those of each stage's present code, or else of the code that ran last.

    The others hold what the user's own experiments on the code made, and stay apart.
    """
    live = []
    for parent in sorted(root.glob("checkpoints/*/")):
        used = [workspace for workspace in workspaces(parent) if workspace.last_work()]
        present = [workspace for workspace in used if _is_present(workspace.code, root)]
        if used and not present:
            last = max(used, key=Workspace.last_work)
            present = [workspace for workspace in used if workspace.code == last.code]
        live += [workspace.folder.relative_to(root).as_posix() for workspace in present]
    return live


def _is_present(code: dict[str, str], root: Path) -> bool:
    def is_unchanged(path: str, digest: str) -> bool:
        if not (root / path).is_file():
            return False
        # Release 0.1 recorded the digest of a file's bytes.
        of_bytes = digest == file_digest(root / path)[:16] or not path.endswith(".py")
        return of_bytes or digest == source_digest((root / path).read_bytes(), path)

    return all(is_unchanged(path, digest) for path, digest in code.items())


def adopt(root: Path, folders: Sequence[str]) -> list[str]:
    """Returns the stages whose results were adopted: those that nothing but code has outdated."""
    write_fingerprints(root)
    for parent in sorted({(root / folder).parent for folder in folders}):
        for workspace in workspaces(parent):
            if workspace.folder.relative_to(root).as_posix() in folders:
                workspace.adopt(stage_code(root, parent.name))
    if not (root / "dvc.lock").is_file():
        return []
    changes, stages = _changes_since_last_run(root), read_stages(root / "dvc.yaml")
    finished = []
    for name, locked in read_stages(root / "dvc.lock").items():
        if name in stages and name != CODE_STAGE:
            had = {dependency["path"] for dependency in locked.get("deps", [])}
            new_inputs = {p for p in set(stages[name].get("deps", [])) - had if (root / p).exists()}
            if all(p.startswith(CODE_PATHS) or p in new_inputs for p in changes.get(name, [])):
                finished.append(name)
    run_dvc(["commit", "--force", CODE_STAGE, *finished], capture=True)
    return finished
