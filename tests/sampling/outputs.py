"""What the tests of train_clip, sample and rerank share."""

import os
import socket
from importlib import import_module
from pathlib import Path

from pipeline.core.files import files_under
from pipeline.core.world import join_world
from pipeline.runner.stage import open_stage
from tests.distributed.ranks import CONTEXT


def results(root, stage):
    """The bytes of a stage's output and metrics."""
    paths = [*files_under(root / "outputs" / stage), *root.glob(f"metrics/{stage}*")]
    return {path.relative_to(root): path.read_bytes() for path in paths}


def _rank(root, name, rank, size, port, prepare):
    if prepare:
        prepare()
    address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    os.environ.update(address, RANK=str(rank), WORLD_SIZE=str(size))
    os.chdir(root)
    with join_world(size, 2) as world, open_stage(name, Path(), world) as stage:
        import_module(f"stages.{name}").main(stage)


def run_on_ranks(root, name, size, prepare=None):
    """Real processes over gloo, forked from one that has done the slow imports."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    ranks = [
        CONTEXT.Process(target=_rank, args=(root, name, r, size, port, prepare))
        for r in range(size)
    ]
    for rank in ranks:
        rank.start()
    for rank in ranks:
        rank.join()
    assert [rank.exitcode for rank in ranks] == [0] * size
