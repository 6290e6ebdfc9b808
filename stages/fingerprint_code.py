"""Write a fingerprint of each stage's code, on which that stage depends.

DVC runs this after any edit under stages/ or pipeline/. It is no experiment, so it reads no params
and opens no run in MLflow.
"""

from pathlib import Path

from pipeline.core.errors import TesseraError, user_errors
from pipeline.runner.declarations import UNFINISHED_UPGRADE, write_fingerprints

if __name__ == "__main__":
    with user_errors():
        if Path(UNFINISHED_UPGRADE).exists():
            raise TesseraError(
                "an upgrade is unfinished, so all would rerun. Run `tessera upgrade`."
            )
        write_fingerprints(Path())
