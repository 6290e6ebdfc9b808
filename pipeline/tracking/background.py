"""The child process that sends the journal to MLflow, so that a stage never waits on a server."""

import subprocess
import sys
from pathlib import Path

from pipeline.core.errors import warn

PATIENCE_SECONDS = 300
STILL_IN_JOURNAL = (
    "The metrics are kept in mlflow/journal/; the next run or `tessera ui` sends them."
)


class BackgroundPublisher:
    def __init__(self, root: Path) -> None:
        self._root = root.resolve()
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Keep sending until `finish`, or until this process dies and its pipe closes."""
        if self.process is None or self.process.poll() is not None:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "pipeline.tracking.publish", str(self._root)],
                stdin=subprocess.PIPE,
                cwd=Path(__file__).parents[2],
            )

    def finish(self) -> None:
        """Send what is left, and return only when the child has gone."""
        self.start()
        assert self.process is not None
        try:
            self.process.communicate(b"\n", timeout=PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            warn(f"MLflow did not finish within {PATIENCE_SECONDS} seconds. {STILL_IN_JOURNAL}")
        finally:
            self.process.kill()
            self.process.wait()
