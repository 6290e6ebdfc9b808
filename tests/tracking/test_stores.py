import shutil
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from functools import partial

import pytest

from pipeline.core.errors import TesseraError
from pipeline.tracking.publish import publish
from tests.commands import tessera
from tests.projects import dvc
from tests.tracking.conftest import DVC_YAML, Runs, stage_in
from tests.tracking.test_runs import WHOLE_CURVE


@pytest.fixture
def port():
    """Held and not listened on, so that nothing else can take it and connections are refused."""
    with socket.socket() as held:
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def server(port, tmp_path, empty_database, monkeypatch):
    """`with server():` runs MLflow's own tracking server, in this process, on `port`."""
    from mlflow.server import app, handlers
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
    from werkzeug.serving import make_server

    database = shutil.copy(empty_database, tmp_path / "server.db")
    store = SqlAlchemyStore(f"sqlite:///{database}", (tmp_path / "artifacts").as_uri())
    monkeypatch.setattr(handlers, "_tracking_store", store)

    @contextmanager
    def running():
        listener = make_server("127.0.0.1", port, app)
        threading.Thread(target=partial(listener.serve_forever, 0.02)).start()
        try:
            yield
        finally:
            listener.shutdown()
            listener.server_close()

    return running


@pytest.mark.slow
def test_a_server_that_is_down_stops_no_stage_and_gets_everything_later(
    toy, port, server, monkeypatch
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://user:secret@127.0.0.1:{port}")
    printed = dvc(toy, "repro", "filter_pairs")
    assert "kept in mlflow/journal" in printed and "secret" not in printed
    with stage_in(toy) as stage:
        with server():
            stage.tracker.log_metrics({"loss": 1.0}, 1)
            publish(toy)
        for step in (2, 3, 4):
            stage.tracker.log_metrics({"loss": 1 / step}, step)
        with pytest.raises(TesseraError, match="MLflow at http://127.0.0.1"):
            publish(toy)
    with server():
        monkeypatch.chdir(toy)
        tessera("ui")
        runs = Runs(toy)
        (run,) = runs.of("train_dvae")
        assert (run.info.status, runs.curve(run)) == ("FINISHED", WHOLE_CURVE)
        assert runs.of("filter_pairs")[0].data.metrics["filter_pairs/kept"] == 7
    assert not any(b"secret" in path.read_bytes() for path in toy.glob("mlflow/**/*.json*"))


@pytest.mark.slow
def test_of_two_runs_that_create_the_store_at_once_one_waits(toy):
    with stage_in(toy) as stage:
        stage.tracker.log_metrics({"loss": 1.0}, 1)
    (toy / "mlflow" / "mlflow.db").unlink()
    (toy / "mlflow" / "cut-short.partial").write_text("what a kill left of a schema")
    # Both have imported MLflow before either starts.
    script = (
        "import mlflow, pathlib; from pipeline.tracking.publish import publish;"
        "print(flush=True); input(); publish(pathlib.Path())"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    both = [subprocess.Popen([sys.executable, "-c", script], cwd=toy, **pipes) for _ in range(2)]
    for process in both:
        process.stdout.readline()
    for process in both:
        process.stdin.write(b"\n")
        process.stdin.close()
    assert [process.wait() for process in both] == [0, 0]
    runs = Runs(toy)
    assert runs.curve(*runs.of("train_dvae")) == [(1, 1.0)]


def test_a_project_that_was_moved_keeps_its_runs_and_files(toy):
    with stage_in(toy):
        pass
    Runs(toy)
    moved = toy.rename(toy.with_name("moved 100% #1?"))
    with stage_in(moved, "filter_pairs") as stage:
        stage.tracker.log_artifact(moved / "dvc.yaml")
    runs = Runs(moved)
    assert runs.file(runs.of("pipeline")[0], "params.yaml").read_text().startswith("seed")
    assert runs.file(*runs.of("filter_pairs"), "dvc.yaml").read_text() == DVC_YAML
    assert not toy.exists()
