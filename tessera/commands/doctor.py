"""`tessera doctor`: hold this hardware's fast paths and collectives against the plain ones."""

import argparse
import os
from pathlib import Path

from pipeline.config.distributed import DistributedParams
from pipeline.core.devices import DEVICE_NAMES
from pipeline.core.errors import TesseraError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "In a project, the defaults are params.yaml's `device` and `distributed`."
    parser.add_argument("--device", choices=DEVICE_NAMES, help="what to check")
    parser.add_argument("--machines", type=int, metavar="N", help="how many take part")
    parser.add_argument("--processes", type=int, metavar="N", help="on each machine: one a GPU")


def run(arguments: argparse.Namespace) -> None:
    from pipeline.config.load import load_params
    from pipeline.runner.doctor import examine
    from pipeline.runner.launch import launch

    device, placement = "auto", DistributedParams()
    if Path("params.yaml").is_file():
        params = load_params()
        device, placement = params.device, params.distributed
    for flag, key in (("machines", "machines"), ("processes", "processes_per_machine")):
        if (count := getattr(arguments, flag)) is not None:
            if count < 1:
                raise TesseraError(f"--{flag} is {count}. It must be at least 1.")
            placement = placement.model_copy(update={key: count})
    device = arguments.device or device
    if placement.machines * placement.processes_per_machine == 1:
        examine.main(device, 1)
        return
    os.environ[examine.SETTINGS] = f"{device} {placement.processes_per_machine}"
    # The ranks must find the same copy of the library, also outside a project.
    paths = [str(Path(examine.__file__).parents[3]), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    launch(examine.__name__, placement.machines, placement, device)
