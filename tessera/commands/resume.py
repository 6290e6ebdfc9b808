"""`tessera resume [STAGE]`: `dvc repro`, going on from checkpoints that other code wrote."""

import argparse
import os
from pathlib import Path

from pipeline.config.load import read_yaml
from pipeline.core.errors import TesseraError
from pipeline.runner.workspace import RESUME_VARIABLE
from pipeline.tracking.graph import CODE_STAGE
from tessera.programs import exec_dvc, run_dvc


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "stage", nargs="?", metavar="STAGE", help="run up to this stage (default: all of them)"
    )


def run(arguments: argparse.Namespace) -> None:
    stages, stage = read_yaml(Path("dvc.yaml"))["stages"], arguments.stage
    if CODE_STAGE not in stages:
        raise TesseraError("this project's code is of an earlier release. Run `tessera upgrade`.")
    if stage is None:
        exec_dvc(["repro"], os.environ | {RESUME_VARIABLE: "*"})
    with_work = [name for name in stages if Path("checkpoints", name).is_dir()]
    if stage not in with_work:
        others = f"These have some: {', '.join(with_work)}." if with_work else "Run `dvc repro`."
        raise TesseraError(f"`{stage}` is no stage with checkpoints here. {others}")
    inputs = [path for path in stages[stage].get("deps", []) if path.startswith("outputs/")]
    if parents := sorted({path.split("/")[1] for path in inputs} & set(stages)):
        run_dvc(["repro", *parents])
    # Forced, since the stage may have started afresh and finished in the meantime.
    exec_dvc(["repro", "--force", "--single-item", stage], os.environ | {RESUME_VARIABLE: stage})
