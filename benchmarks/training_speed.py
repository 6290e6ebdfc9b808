"""The prior's training step against DALLE-pytorch, and its attention against the fused kernel."""

import argparse
import importlib
import json
import multiprocessing
from collections.abc import Callable
from dataclasses import replace

import psutil
import torch
import torch.nn.functional as F

from benchmarks.limits import peak_flops, training_flops
from benchmarks.peers import import_dalle_pytorch
from benchmarks.timing import Work, best_in_turn
from pipeline.config.shape import PriorShape
from pipeline.config.train_prior import Compression, TrainPriorParams
from pipeline.core.world import World
from pipeline.data.padding import PAD
from pipeline.distributed.mesh import Mesh
from pipeline.models.prior.attention import SparseAttention
from pipeline.models.prior.batch import make_batch
from pipeline.models.prior.biases import dense_bias
from pipeline.models.prior.masks import masks_of
from pipeline.models.prior.model import initial_weights
from pipeline.numerics.precision import autocast, resolve_precision
from pipeline.runner.runtime import keep_freed_memory
from pipeline.training.prior_update import PriorUpdater

BATCH, WORDS, CPU = 4, 20, torch.device("cpu")
SHAPE = PriorShape(width=256, layers=4, heads=4)


def random_tokens(shape: PriorShape, batch: int, words: int) -> tuple[torch.Tensor, torch.Tensor]:
    torch.manual_seed(0)
    text = torch.randint(1, shape.text_vocabulary, (batch, words))
    text = F.pad(text, (0, shape.text_length - words), value=PAD)
    return text, torch.randint(shape.codes, (batch, shape.image_length))


def tessera_step(
    shape: PriorShape,
    precision: str,
    batch: int = BATCH,
    words: int = WORDS,
    compiled: bool = False,
) -> Work:
    """The update that train_prior calls. Neither side recomputes activations."""
    plain = {"master_weights": True, "moments": "float32", "activation_checkpointing": False}
    own = {"precision": precision, "compression": Compression(rank=None), "compile": compiled}
    params = TrainPriorParams.model_validate(plain | own)
    updater = PriorUpdater(shape, params, Mesh(World()), 0)
    updater.model.load(initial_weights(updater.model.prior, 0))
    tokens = make_batch(*random_tokens(shape, batch, words))
    return lambda: updater.update([tokens], 0, 1e-4)


def peer_step(shape: PriorShape, precision: str) -> Work:
    """Its token shift and rotary embeddings, which the paper lacks, are off. They cost little."""
    library = import_dalle_pytorch()
    names = {"row": "axial_row", "column": "axial_col", "convolutional": "conv_like"}
    model = library.DALLE(
        dim=shape.width,
        vae=library.DiscreteVAE(2 * shape.grid, shape.codes, 4, num_layers=1, hidden_dim=4),
        num_text_tokens=shape.text_vocabulary,
        text_seq_len=shape.text_length,
        depth=shape.layers,
        heads=shape.heads,
        attn_types=tuple(names[kind] for kind in shape.masks),
        shift_tokens=False,
        rotary_emb=False,
    )
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 1e-4)
    text, codes = random_tokens(shape, BATCH, WORDS)

    def step() -> None:
        with autocast(CPU, getattr(torch, precision)):
            loss = model(text.clamp(min=0), codes, return_loss=True)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 4.0)
        optimizer.step()
        optimizer.zero_grad()

    return step


def attention_seconds(shape: PriorShape, dtype: torch.dtype) -> list[float]:
    """Forward and backward through the model's four masks: ours plain, compiled, and dense."""
    biases = [dense_bias(mask, CPU).to(dtype) for mask in masks_of(shape)]
    size = (BATCH, shape.length, shape.heads, shape.width // shape.heads)
    q, k, v, upstream = (torch.randn(size, dtype=dtype).transpose(1, 2) for _ in range(4))
    inputs = [x.requires_grad_() for x in (q, k, v)]
    formulas = [SparseAttention(mask, None, CPU) for mask in masks_of(shape)]
    run = torch.compile(lambda formula: formula(q, k, v), fullgraph=True, dynamic=False)
    return best_in_turn(
        lambda: [torch.autograd.grad(formula(q, k, v), inputs, upstream) for formula in formulas],
        lambda: [torch.autograd.grad(run(formula), inputs, upstream) for formula in formulas],
        lambda: [
            torch.autograd.grad(F.scaled_dot_product_attention(q, k, v, b), inputs, upstream)
            for b in biases
        ],
        rounds=5,
    )


def _peak_bytes(make: Callable[[PriorShape, str], Work], shape: PriorShape) -> int:
    """In a new process: the model, its optimiser and two steps, above what imports took."""
    importlib.import_module("torch._dynamo")  # which PyTorch loads late, for either side
    make(replace(shape, width=128, heads=2, layers=1, grid=2, text_length=WORDS), "float32")()
    before = psutil.Process().memory_info().rss
    step = make(shape, "float32")
    step(), step()
    with open("/proc/self/status") as status:  # noqa: PTH123
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return int(peak * 1024 - before)


def peak_bytes(make: Callable[[PriorShape, str], Work], shape: PriorShape) -> int:
    with multiprocessing.get_context("spawn").Pool(1, keep_freed_memory) as pool:
        return pool.apply(_peak_bytes, (make, shape))


def measure(width: int = 256, rounds: int = 4) -> dict[str, float]:
    """bfloat16 is timed only on a processor that has it: emulated, it says nothing."""
    keep_freed_memory()
    shape = replace(SHAPE, width=width, heads=width // 64)
    figures: dict[str, float] = {}
    flops = training_flops(shape, BATCH, WORDS)
    for dtype in dict.fromkeys([torch.float32, resolve_precision("auto", CPU)]):
        name = str(dtype).removeprefix("torch.")
        step = tessera_step(shape, name)
        ours, peer = best_in_turn(step, peer_step(shape, name), rounds=rounds)
        plain, sparse, dense = attention_seconds(shape, dtype)
        figures |= {
            f"train_seconds_{name}": ours,
            f"train_dalle_pytorch_seconds_{name}": peer,
            f"train_vs_dalle_pytorch_{name}": peer / ours,
            f"train_share_of_matmul_peak_{name}": flops / ours / peak_flops(dtype),
            f"attention_seconds_{name}": sparse,
            f"attention_eager_seconds_{name}": plain,
            f"attention_dense_seconds_{name}": dense,
            f"attention_vs_dense_{name}": dense / sparse,
        }
    for key in ("train_vs_dalle_pytorch", "attention_vs_dense"):
        figures[key] = min(value for name, value in figures.items() if name.startswith(key))
    ours, peer = peak_bytes(tessera_step, shape), peak_bytes(peer_step, shape)
    return figures | {
        "train_memory_bytes": ours,
        "train_dalle_pytorch_memory_bytes": peer,
        "train_memory_vs_dalle_pytorch": peer / ours,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=256)
    print(json.dumps(measure(parser.parse_args().width), indent=2))
