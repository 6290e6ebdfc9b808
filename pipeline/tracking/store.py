"""The MLflow store: SQLite in the project's mlflow/ folder, or else MLFLOW_TRACKING_URI."""

import logging
import os
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote, urlsplit

from filelock import FileLock

from pipeline.core import files
from pipeline.core.credentials import without_credentials
from pipeline.core.errors import TesseraError
from pipeline.tracking.journal import store_folder

if TYPE_CHECKING:
    from mlflow import MlflowClient

DEFAULT_EXPERIMENT = "tessera"
SETTINGS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
# MLflow's defaults retry a dead server for minutes; the journal makes giving up harmless.
SHORT_WAITS = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "20"}
ARTIFACT_COLUMNS = {
    "experiments": "artifact_location",
    "runs": "artifact_uri",
    "logged_models": "artifact_location",
}


@dataclass(frozen=True)
class Store:
    client: "MlflowClient"
    uri: str
    is_server: bool
    experiment_id: str
    # Differs between stores, also between a deleted one and its successor at the same address.
    identity: str
    deleted: frozenset[str]
    """The identities of the experiments that the user has deleted."""

    def require_experiment(self) -> None:
        if self.identity in self.deleted:
            raise TesseraError(
                f"the MLflow experiment `{_experiment_name()}` is deleted, so nothing is logged to "
                "it. Set MLFLOW_EXPERIMENT_NAME to log to another, or bring it back with "
                f"`mlflow experiments restore -x {self.experiment_id}`, with MLFLOW_TRACKING_URI "
                f"set to {without_credentials(self.uri)}"
            )


def _experiment_name() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or DEFAULT_EXPERIMENT


def _sqlite_uri(path: Path) -> str:
    return f"sqlite:///{quote(path.as_posix(), safe='/: ')}"


def reason_of(error: Exception) -> str:
    return str(without_credentials(str(error))).strip().split("\n")[0][:200]


def failure(uri: str, error: Exception) -> TesseraError:
    message = f"MLflow at {without_credentials(uri)} failed: {reason_of(error)}"
    if "Invalid Host header" in str(error):
        host = urlsplit(without_credentials(uri)).netloc
        message += f"\nStart the server with `--allowed-hosts {host}`."
    return TesseraError(message)


@contextmanager
def short_waits() -> Iterator[None]:
    """Unless the user has set their own. Outside it, MLflow's timeout and retries hold."""
    added = {name: value for name, value in SHORT_WAITS.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@short_waits()
def connect(root: Path) -> Store:
    """Open the store, and make it MLflow's default. Whoever comes second waits for the schema."""
    for name, value in SETTINGS.items():
        os.environ.setdefault(name, value)
    import mlflow
    from mlflow.entities import ViewType

    logging.getLogger("mlflow").setLevel(logging.ERROR)
    logging.getLogger("urllib3").setLevel(logging.ERROR)
    folder = store_folder(root)
    folder.mkdir(parents=True, exist_ok=True)
    database = folder / "mlflow.db"
    given = os.environ.get("MLFLOW_TRACKING_URI")
    uri = given or _sqlite_uri(database)
    name, is_server = _experiment_name(), uri.startswith(("http://", "https://", "databricks"))
    try:
        with FileLock(folder / "schema.lock"):
            if not given:
                if not database.exists():
                    create_schema(database)
                _follow_a_move(database, (folder / "artifacts").as_uri())
            client = mlflow.MlflowClient(uri)
            if client.get_experiment_by_name(name) is None:
                artifacts = None if is_server else (folder / "artifacts").as_uri()
                client.create_experiment(name, artifacts)
            experiment = client.get_experiment_by_name(name)
            assert experiment is not None
            deleted = list(client.search_experiments(ViewType.DELETED_ONLY))
            deleted += [experiment] if experiment.lifecycle_stage == "deleted" else []
    except Exception as error:  # each backend and driver has exceptions of its own
        raise failure(uri, error) from None
    mlflow.set_tracking_uri(uri)
    if not given:  # MLflow exports it, and child processes would take it for the user's choice
        os.environ.pop("MLFLOW_TRACKING_URI", None)
    own, *gone = (
        files.fingerprint([given, each.experiment_id, each.creation_time])
        for each in (experiment, *deleted)
    )
    return Store(client, uri, is_server, experiment.experiment_id, own, frozenset(gone))


def create_schema(database: Path) -> None:
    """Aside and then renamed: MLflow cannot open a database whose migrations a kill cut short."""
    from mlflow import MlflowClient

    for leftover in database.parent.glob(f"*{files.PARTIAL_SUFFIX}*"):
        leftover.unlink()
    # A new name each time, since MLflow keeps its connections by address.
    partial = database.with_name(uuid.uuid4().hex + files.PARTIAL_SUFFIX)
    MlflowClient(_sqlite_uri(partial)).search_experiments()
    partial.replace(database)


def _follow_a_move(database: Path, artifacts: str) -> None:
    """MLflow stores absolute paths, which go stale when a project is moved or copied."""
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        stale = connection.execute(
            "SELECT DISTINCT artifact_location FROM experiments WHERE artifact_location"
            " LIKE 'file:%/mlflow/artifacts' AND artifact_location != ?",
            (artifacts,),
        ).fetchall()
        for (old,) in stale:
            for table, column in ARTIFACT_COLUMNS.items():
                change = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
                connection.execute(change, (old, artifacts))
