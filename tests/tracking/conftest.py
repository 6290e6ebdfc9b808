"""A toy pipeline on the real stage runtime, so that these tests need no torch."""

import contextlib
import shutil
import subprocess
from pathlib import Path

import pytest

from pipeline.core.world import World
from pipeline.runner.stage import open_stage
from pipeline.tracking.publish import publish
from pipeline.tracking.store import connect, create_schema
from tests.projects import REPO, commit, make_project

DVC_YAML = """
stages:
  filter_pairs:
    cmd: python -m stages.filter_pairs
    deps: [stages/filter_pairs.py]
    params: [data]
    outs: [outputs/filter_pairs]
    metrics: [{metrics/filter_pairs.json: {cache: false}}]
  train_dvae:
    cmd: python -m stages.train_dvae
    deps: [outputs/filter_pairs, stages/train_dvae.py]
    params: [train_dvae, sample.showcase]
    outs: [outputs/train_dvae]
    metrics: [{metrics/train_dvae.json: {cache: false}}]
"""
SCRIPTS = {
    "filter_pairs": """
from pipeline.runner.stage import run

run("filter_pairs", lambda stage: stage.write_metrics({"kept": 7}))
""",
    # Logs steps 1 to 4, and on its first try dies after step 3 as the file `die` says.
    "train_dvae": """
import os
import signal
from pathlib import Path

from pipeline.runner.stage import run


def main(stage):
    workspace = stage.workspace()
    stage.tracker.continue_from(workspace)
    checkpoint, die = workspace / "checkpoint", Path("die")
    for step in range(3 if checkpoint.exists() else 1, 5):
        stage.tracker.log_metrics({"loss": 1 / step}, step)
        if step == 2:
            checkpoint.touch()
        if step == 3 and die.exists():
            die.unlink()
            os.killpg(0, signal.SIGKILL)
    stage.write_metrics({"psnr": 20 + stage.params.train_dvae.kl_weight})


run("train_dvae", main)
""",
}


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    path = tmp_path_factory.mktemp("schema") / "mlflow.db"
    create_schema(path)
    return path


@pytest.fixture
def toy(tmp_path, empty_database):
    root = make_project(tmp_path / "toy")
    (root / "dvc.yaml").write_text(DVC_YAML)
    for folder in ("stages", "mlflow", ".dvc"):
        (root / folder).mkdir()
    (root / "stages" / "__init__.py").touch()
    for name, script in SCRIPTS.items():
        (root / "stages" / f"{name}.py").write_text(script)
    for name in (".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore"):
        shutil.copy(REPO / name, root / name)
    shutil.copy(empty_database, root / "mlflow")
    subprocess.run(["git", "init", "--quiet"], cwd=root, check=True)
    commit(root)
    return root


@contextlib.contextmanager
def stage_in(root, name="train_dvae"):
    with contextlib.chdir(root), open_stage(name, Path(), World()) as stage:
        yield stage


class Runs:
    """What the project's store holds: once the journal has been sent, or as DVC left it."""

    def __init__(self, root, send=True):
        store = publish(root) if send else connect(root)
        self.client = store.client
        self._runs = self.client.search_runs([store.experiment_id], order_by=["start_time ASC"])

    def of(self, kind):
        return [run for run in self._runs if run.data.tags["tessera.kind"] == kind]

    def curve(self, run, name="loss"):
        points = self.client.get_metric_history(run.info.run_id, name)
        return sorted((point.step, point.value) for point in points)

    def file(self, run, name):
        return Path(self.client.download_artifacts(run.info.run_id, name))
