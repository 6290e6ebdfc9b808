"""Send to MLflow whatever the journal holds and the store lacks. Safe to cut short and repeat."""

import gc
import signal
import sys
import threading
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath

from filelock import FileLock

from pipeline.core import files
from pipeline.core.errors import TesseraError, warn
from pipeline.tracking.courier import KEPT
from pipeline.tracking.journal import PIPELINE, RUNNING, Journal, Record, destination
from pipeline.tracking.names import LONGEST_KEY, numbers, safe_key, safe_text
from pipeline.tracking.store import Store, connect, without_password

INTERVAL_SECONDS = 10
POINTS_IN_A_BATCH = 1000
RECORD_TAG = "tessera.record"


@dataclass
class Receipt:
    """How much of a record one store has."""

    run_id: str
    offset: int = 0
    header: str = ""
    results: dict[str, float] = field(default_factory=dict)


class Publisher:
    def __init__(self, journal: Journal, store: Store) -> None:
        self._journal, self._store, self._client = journal, store, store.client
        self._receipts: dict[str, Receipt] = {}
        self._sent: set[str] = set()

    def send_all(self) -> None:
        """The project's own store takes every run; a server, those that were meant for it."""
        self._journal.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self._journal.folder / "publish.lock"):
            for record in reversed(list(self._journal.records())):
                if destination() in ("", record.header.destination):
                    self._send(record)

    def _receipt_file(self, record: Record) -> Path:
        return record.folder / f"sent-{self._store.identity}.json"

    def _save(self, record: Record) -> None:
        receipt = asdict(self._receipts[record.id])
        files.write_versioned(self._receipt_file(record), "receipt", 1, {"sent": receipt})

    def _receipt(self, record: Record) -> Receipt:
        if record.id not in self._receipts:
            try:
                content = files.read_versioned(self._receipt_file(record), "receipt", 1)
                self._receipts[record.id] = Receipt(**content["sent"])
            except TesseraError:
                self._receipts[record.id] = Receipt(self._find_or_create_run(record))
        return self._receipts[record.id]

    def _find_or_create_run(self, record: Record) -> str:
        experiment = self._store.experiment_id
        for run in self._client.search_runs([experiment], f"tags.`{RECORD_TAG}` = '{record.id}'"):
            return str(run.info.run_id)
        name = safe_text(record.header.name, LONGEST_KEY)
        tags = {RECORD_TAG: record.id, "tessera.kind": record.folder.parent.name}
        return str(
            self._client.create_run(experiment, record.header.started, tags, name).info.run_id
        )

    def _run_id(self, record_id: str | None) -> str | None:
        record = self._journal.find(record_id) if record_id else None
        if record is None:
            return None
        self._send(record)
        return self._receipt(record).run_id

    def _send(self, record: Record) -> None:
        from mlflow.exceptions import MlflowException

        if record.id in self._sent:
            return
        self._sent.add(record.id)
        receipt, status = self._receipt(record), record.status()
        header = files.fingerprint([asdict(record.header), status])
        try:
            self._send_events(record, receipt)
            if header != receipt.header:
                self._send_header(record, receipt, status)
                receipt.header = header
                self._save(record)
        except MlflowException as error:
            deleted = "'active' state" in str(error) or "'active' lifecycle" in str(error)
            if not deleted and error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise

    def _send_events(self, record: Record, receipt: Receipt) -> None:
        from mlflow.entities import Metric

        points: list[Metric] = []
        end = receipt.offset

        def flush() -> None:
            if points:
                self._client.log_batch(receipt.run_id, metrics=points, synchronous=True)
            points.clear()
            receipt.offset = end
            self._save(record)

        for event, following in record.events(receipt.offset):
            for name, value in event.get("metrics", {}).items():
                points.append(Metric(safe_key(name), value, event["time"], event["step"]))
            if "file" in event and (path := record.folder / "files" / event["file"]).exists():
                folder = "/".join(PurePosixPath(event["file"]).parts[:-1])
                self._client.log_artifact(receipt.run_id, str(path), folder or None)
            end = following
            if len(points) >= POINTS_IN_A_BATCH:
                flush()
        if end != receipt.offset:
            flush()

    def _send_header(self, record: Record, receipt: Receipt, status: str) -> None:
        from mlflow.entities import Metric, Param, RunTag

        header, kind = record.header, record.folder.parent.name
        changed = header.ended or int(record.last_sign_of_life() * 1000)
        results = numbers(header.results, "" if kind == PIPELINE else kind)
        tags = header.tags | self._link_tags(record)
        self._client.log_batch(
            receipt.run_id,
            metrics=[
                Metric(safe_key(name), value, changed, 0)
                for name, value in results.items()
                if receipt.results.get(name) != value
            ],
            params=[Param(safe_key(key), safe_text(value)) for key, value in header.params.items()],
            tags=[RunTag(safe_key(key), safe_text(value)) for key, value in tags.items()],
            synchronous=True,
        )
        receipt.results = results
        if status == RUNNING:
            self._client.update_run(receipt.run_id, status)
        else:
            self._client.set_terminated(receipt.run_id, status, changed)

    def _link_tags(self, record: Record) -> dict[str, str]:
        tags, lines = {}, []
        if parent := self._run_id(record.header.parent):
            tags["mlflow.parentRunId"] = parent
        for stage, record_id in record.header.links.items():
            maker = self._journal.find(record_id) if record_id else None
            if maker and (run_id := self._run_id(record_id)):
                tags[f"run.{stage}"] = run_id
                address = f"#/experiments/{self._store.experiment_id}/runs/{run_id}"
                how = "ran" if maker.header.parent == record.id else "reused"
                lines.append(f"- [`{stage}`]({address}): {how}")
            else:
                lines.append(f"- `{stage}`: reused, from a run outside this store")
        return tags | ({"mlflow.note.content": "\n".join(lines)} if lines else {})


def publish(root: Path) -> Store:
    store = connect(root)
    try:
        Publisher(Journal(root), store).send_all()
    except Exception as error:  # each backend and driver has exceptions of its own
        reason = str(error).strip().split("\n")[0][:200]
        raise TesseraError(without_password(f"MLflow at {store.uri} failed: {reason}")) from None
    return store


def keep_publishing(root: Path, stop: threading.Event) -> None:
    """Publish now and then, and once more after `stop`. An outage is reported once."""
    failing = False
    while True:
        last = stop.is_set()
        try:
            publish(root)
            failing = False
        except (TesseraError, OSError) as error:
            if last or not failing:
                warn(f"{error}\n{KEPT}")
            failing = True
        if last:
            return
        stop.wait(INTERVAL_SECONDS)


def _serve_a_courier(root: Path) -> None:
    # Ctrl-C reaches the stage too, which then asks for a last round to record the interruption.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(100_000)  # importing MLflow makes many objects and little garbage
    stop = threading.Event()

    def wait_for_the_stage() -> None:
        sys.stdin.readline()
        stop.set()

    threading.Thread(target=wait_for_the_stage, daemon=True).start()
    stop.wait(0.1)
    keep_publishing(root, stop)


if __name__ == "__main__":
    _serve_a_courier(Path(sys.argv[1]))
