"""One rank of a smoke project's stages, all in one process: `python -m ... STAGE...`."""

import os
import sys
from importlib import import_module
from pathlib import Path

from pipeline.config.load import load_params
from pipeline.core.world import join_world
from pipeline.runner.stage import open_stage

if __name__ == "__main__":
    params = load_params()
    with join_world(params.distributed.processes_per_machine, 10, params.device) as world:
        for name in sys.argv[1:]:
            with open_stage(name, Path(), world) as stage:
                import_module(f"stages.{name}").main(stage)
    sys.stdout.flush()
    os._exit(0)  # as pipeline/runner/rank.py does
