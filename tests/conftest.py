import os
import shutil

# Before torch is imported: pytest-xdist gives each core a worker of its own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["DVC_NO_ANALYTICS"] = "1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR"] = "false"
for inherited in (
    "MLFLOW_TRACKING_URI",
    "MLFLOW_EXPERIMENT_NAME",
    "DVC_STAGE",
    "DVC_ROOT",
    "DVC_EXP_NAME",
):
    os.environ.pop(inherited, None)

import pytest  # noqa: E402

from tests.browser import browser, page  # noqa: E402, F401
from tests.projects import edit_params, make_project, run_stage, upstream_of  # noqa: E402


@pytest.fixture(scope="session")
def smoke(tmp_path_factory):
    """`smoke("a", "b")` is a shared smoke project in which those stages have run. Read only."""
    root = make_project(tmp_path_factory.mktemp("smoke"))
    finished = set()

    def through(*names):
        for name in names:
            for stage in [*upstream_of(name), name]:
                if stage not in finished:
                    run_stage(root, stage)
                    finished.add(stage)
        return root

    return through


@pytest.fixture
def ready_for(smoke, tmp_path_factory):
    """`ready_for("stage", {"dotted.key": value})` is a new project holding that stage's inputs."""

    def prepare(name, changes=None):
        root = make_project(tmp_path_factory.mktemp(name))
        for stage in upstream_of(name):
            shutil.copytree(smoke(stage) / "outputs" / stage, root / "outputs" / stage)
            for metrics in (smoke() / "metrics").glob(f"{stage}*"):
                (root / "metrics").mkdir(exist_ok=True)
                shutil.copy(metrics, root / "metrics")
        edit_params(root, changes)
        return root

    return prepare
