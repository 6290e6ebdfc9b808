"""Run a function on real gloo ranks, forked from a server that has imported torch once."""

import multiprocessing
import os
import socket
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from pipeline.core.world import join_world

CONTEXT = multiprocessing.get_context("forkserver")
# A process has only one such server, so this list serves every test that forks from it.
CONTEXT.set_forkserver_preload(
    [
        *("torch._dynamo", "torch.distributed.fsdp", "tests.models.prior.small"),
        *("stages.train_clip", "stages.sample", "stages.evaluate"),
    ]
)


def _as_rank(rank, size, shards, port, function, arguments):
    address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    os.environ.update(address, RANK=str(rank), WORLD_SIZE=str(size), LOCAL_RANK=str(rank))
    torch.set_num_threads(1)
    with join_world(shards, timeout_minutes=2) as world:
        return tree_map_only(torch.Tensor, torch.Tensor.numpy, function(world, *arguments))


def on_ranks(machines, shards, function, *arguments):
    """Each rank's `function(world, *arguments)`."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    size = machines * shards
    with ProcessPoolExecutor(size, CONTEXT, max_tasks_per_child=1) as pool:
        calls = [
            pool.submit(_as_rank, rank, size, shards, port, function, arguments)
            for rank in range(size)
        ]
        return tree_map_only(np.ndarray, torch.from_numpy, [call.result() for call in calls])
