"""The VQGAN of taming-transformers, and LlamaGen's, which is the same network under other names.

Every size is read from the weights, so a checkpoint's YAML is not needed and is never opened.
"""

import re
from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.models.vqgan.model import VqganNetwork

Shapes = Mapping[str, list[int]]
PARTS = ("encoder.", "decoder.", "quantize.", "quant_conv.", "post_quant_conv.")
UNUSED = ("quantize.codebook_used",)


def _conv(shapes: Shapes, name: str, stride: int = 1) -> nn.Conv2d:
    outputs, inputs, kernel, _ = shapes[f"{name}.weight"]
    return nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2 if stride == 1 else 0)


def _norm(shapes: Shapes, name: str) -> nn.GroupNorm:
    return nn.GroupNorm(32, shapes[f"{name}.weight"][0], eps=1e-6)


def _numbered(shapes: Shapes, name: str) -> list[str]:
    """`name.0`, `name.1` and so on, for as many as the weights hold."""
    numbers = {key[len(name) :].split(".")[1] for key in shapes if key.startswith(f"{name}.")}
    return [f"{name}.{number}" for number in range(len(numbers))]


class _Resblock(nn.Module):
    def __init__(self, shapes: Shapes, name: str) -> None:
        super().__init__()
        self.norm1, self.norm2 = (_norm(shapes, f"{name}.norm{n}") for n in (1, 2))
        self.conv1, self.conv2 = (_conv(shapes, f"{name}.conv{n}") for n in (1, 2))
        widens = f"{name}.nin_shortcut.weight" in shapes
        self.nin_shortcut = _conv(shapes, f"{name}.nin_shortcut") if widens else nn.Identity()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        branch = self.conv1(F.silu(self.norm1(x)))
        return self.nin_shortcut(x) + self.conv2(F.silu(self.norm2(branch)))


class _Attention(nn.Module):
    def __init__(self, shapes: Shapes, name: str) -> None:
        super().__init__()
        self.norm = _norm(shapes, f"{name}.norm")
        self.q, self.k, self.v, self.proj_out = (
            _conv(shapes, f"{name}.{part}") for part in ("q", "k", "v", "proj_out")
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        normed = self.norm(x)
        q, k, v = (project(normed).flatten(2).mT for project in (self.q, self.k, self.v))
        return x + self.proj_out(F.scaled_dot_product_attention(q, k, v).mT.reshape(x.shape))


MIDDLE = {"block_1": _Resblock, "attn_1": _Attention, "block_2": _Resblock}  # LlamaGen numbers them


class _Level(nn.Module):
    """The blocks at one resolution, then the step to the next."""

    def __init__(self, shapes: Shapes, name: str) -> None:
        super().__init__()
        self.block = nn.ModuleList(_Resblock(shapes, n) for n in _numbered(shapes, f"{name}.block"))
        self.attn = nn.ModuleList(_Attention(shapes, n) for n in _numbered(shapes, f"{name}.attn"))
        self.downsample, self.upsample = (
            nn.ModuleDict({"conv": _conv(shapes, f"{name}.{step}.conv", stride)})
            if f"{name}.{step}.conv.weight" in shapes
            else None
            for step, stride in (("downsample", 2), ("upsample", 1))
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for number, block in enumerate(self.block):
            x = self.attn[number](block(x)) if self.attn else block(x)
        if self.downsample:
            x = self.downsample["conv"](F.pad(x, (0, 1, 0, 1)))
        if self.upsample:
            x = self.upsample["conv"](F.interpolate(x, scale_factor=2))
        return x


class _Half(nn.Module):
    """The encoder, which has only `down` levels, or the decoder, which has only `up` levels."""

    def __init__(self, shapes: Shapes, name: str) -> None:
        super().__init__()
        self.conv_in = _conv(shapes, f"{name}.conv_in")
        self.down = nn.ModuleList(_Level(shapes, n) for n in _numbered(shapes, f"{name}.down"))
        self.mid = nn.ModuleDict({n: kind(shapes, f"{name}.mid.{n}") for n, kind in MIDDLE.items()})
        self.up = nn.ModuleList(_Level(shapes, n) for n in _numbered(shapes, f"{name}.up"))
        self.norm_out = _norm(shapes, f"{name}.norm_out")
        self.conv_out = _conv(shapes, f"{name}.conv_out")
        levels = [*self.down, *self.up]
        if sum(bool(level.downsample or level.upsample) for level in levels) != len(levels) - 1:
            raise KeyError(f"{name}'s convolutions between resolutions")

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for layer in (self.conv_in, *self.down, *self.mid.values(), *reversed(self.up)):
            x = layer(x)
        return self.conv_out(F.silu(self.norm_out(x)))


class TamingNetwork(VqganNetwork):
    """`config` holds the shape of each weight, and whether the codebook is normalised."""

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__()
        self.config, shapes = config, config["shapes"]
        self.encoder, self.decoder = _Half(shapes, "encoder"), _Half(shapes, "decoder")
        self.quant_conv = _conv(shapes, "quant_conv")
        self.post_quant_conv = _conv(shapes, "post_quant_conv")
        self._gumbel = "quantize.proj.weight" in shapes
        self._table = "embed" if self._gumbel else "embedding"
        codes, dimensions = shapes[f"quantize.{self._table}.weight"]
        self.quantize = nn.ModuleDict({self._table: nn.Embedding(codes, dimensions)})
        if self._gumbel:
            self.quantize["proj"] = _conv(shapes, "quantize.proj")

    def latents(self, pixels: torch.Tensor) -> torch.Tensor:
        return self.quant_conv(self.encoder(pixels))

    def logits(self, latents: torch.Tensor) -> torch.Tensor:
        if self._gumbel:  # without the noise that taming adds even in evaluation
            return self.quantize["proj"](latents).permute(0, 2, 3, 1)
        return super().logits(F.normalize(latents, dim=1) if self.config["normalised"] else latents)

    def code_vectors(self) -> torch.Tensor:
        table = self.quantize[self._table].get_parameter("weight")
        return F.normalize(table, dim=1) if self.config["normalised"] else table

    def pixels(self, vectors: torch.Tensor) -> torch.Tensor:
        return self.decoder(self.post_quant_conv(vectors))


def _as_taming_names(weights: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """LlamaGen numbers its decoder's levels from the smallest, and taming from the largest."""
    levels = len({n.split(".")[2] for n in weights if n.startswith("decoder.conv_blocks.")})
    renames: list[tuple[str, Any]] = [
        (r"^encoder\.conv_blocks\.", "encoder.down."),
        (r"^decoder\.conv_blocks\.(\d+)", lambda match: f"decoder.up.{levels - 1 - int(match[1])}"),
        (r"\.res\.", ".block."),
        (r"\.mid\.([012])\.", lambda match: f".mid.{list(MIDDLE)[int(match[1])]}."),
    ]
    for pattern, replacement in renames:
        weights = {re.sub(pattern, replacement, name): w for name, w in weights.items()}
    return weights


def network_of(weights: Mapping[str, torch.Tensor]) -> TamingNetwork:
    """Raises KeyError, ValueError or RuntimeError if these are not such a network's weights."""
    llamagen = any(name.startswith("encoder.conv_blocks.") for name in weights)
    kept = {n: w for n, w in weights.items() if n.startswith(PARTS) and n not in UNUSED}
    kept = _as_taming_names(kept) if llamagen else kept
    shapes = {name: list(w.shape) for name, w in kept.items() if name.endswith(".weight")}
    network = TamingNetwork({"shapes": shapes, "normalised": llamagen})
    network.load_state_dict(kept)
    return network
