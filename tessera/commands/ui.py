"""`tessera ui`: the MLflow UI on this project's store, kept up to date while it is open."""

import argparse
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from pipeline.core.errors import TesseraError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", default="127.0.0.1", help="default: %(default)s")
    parser.add_argument("--port", type=int, default=5000, help="0 takes a free one (default: 5000)")


def run(arguments: argparse.Namespace) -> None:
    from pipeline.tracking.publish import keep_publishing, publish
    from pipeline.tracking.store import without_password

    root = enclosing_project(Path())
    if root is None:
        raise TesseraError(
            f"{Path.cwd()} is not in a project. Go to one, or make one with `tessera init DIR`."
        )
    store = publish(root)
    if store.is_server:
        print(f"MLFLOW_TRACKING_URI is set. Every run is now at {without_password(store.uri)}")
        return
    port = check_port(arguments.host, arguments.port)
    command = [sys.executable, "-m", "mlflow", "server", "--workers", "1", "--no-serve-artifacts"]
    command += ["--host", arguments.host, "--port", str(port)]
    command += ["--default-artifact-root", (root / "mlflow" / "artifacts").as_uri()]
    settings = {
        "MLFLOW_BACKEND_STORE_URI": store.uri,
        # Its job runners serve features that Tessera does not use, and cost a process each.
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    address = f"http://{arguments.host}:{port}/#/experiments/{store.experiment_id}/runs"
    print(f"The runs will be at {address} in a few seconds. Ctrl-C stops the server.", flush=True)
    threading.Thread(target=keep_publishing, args=(root, threading.Event()), daemon=True).start()
    _serve(command, os.environ | settings)


def enclosing_project(start: Path) -> Path | None:
    start = start.resolve()
    for folder in (start, *start.parents):
        if (folder / "dvc.yaml").is_file() or (folder / "mlflow" / "journal").is_dir():
            return folder
    return None


def check_port(host: str, port: int) -> int:
    """The port, which the system picks if it is 0."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.create_server((host, port), family=family) as probe:
            return int(probe.getsockname()[1])
    except (OSError, OverflowError) as error:
        raise TesseraError(
            f"cannot listen on {host}:{port} ({error}). Try another --port."
        ) from None


def _serve(command: list[str], environment: dict[str, str]) -> None:
    """MLflow starts the real server as a grandchild, which would outlive a signal to us alone."""
    import psutil

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    server = subprocess.Popen(command, env=environment)
    try:
        if server.wait():
            raise TesseraError("the MLflow server stopped; its last lines above say why.")
    except KeyboardInterrupt:
        pass
    finally:
        if server.poll() is None:
            family = [psutil.Process(server.pid), *psutil.Process(server.pid).children(True)]
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.terminate()
            psutil.wait_procs(family, timeout=10)
