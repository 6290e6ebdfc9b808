"""The strongest peer: a well-made dense GPT of the prior's size, to train and to sample from.

It has fused causal attention, one matrix for query, key and value, logits only where there are
targets, and a cache that is allocated once.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from pipeline.config.shape import PriorShape


class Layer(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attention_norm, self.mlp_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.qkv, self.mix = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.expand, self.contract = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(
        self, x: torch.Tensor, cache: torch.Tensor | None = None, start: int = 0
    ) -> torch.Tensor:
        """`cache` is (2, batch, heads, positions, head size). One prefill row fills all of it."""
        qkv = self.qkv(self.attention_norm(x)).unflatten(-1, (3, self.heads, -1))
        q, k, v = qkv.permute(2, 0, 3, 1, 4)
        if cache is not None:
            end = start + x.shape[1]
            cache[0, :, :, start:end], cache[1, :, :, start:end] = k, v
            k, v = cache[:, : len(x), :, :end]
        mixed = F.scaled_dot_product_attention(q, k, v, is_causal=start == 0)
        x = x + self.mix(mixed.transpose(1, 2).flatten(2))
        return x + self.contract(F.gelu(self.expand(self.mlp_norm(x))))


class DenseGpt(nn.Module):
    def __init__(self, shape: PriorShape) -> None:
        super().__init__()
        self.shape, width = shape, shape.width
        self.words = nn.Embedding(shape.text_vocabulary, width)
        self.codes = nn.Embedding(shape.codes, width)
        self.positions = nn.Parameter(0.02 * torch.randn(shape.length, width))
        self.layers = nn.ModuleList(Layer(width, shape.heads) for _ in range(shape.layers))
        self.norm = nn.LayerNorm(width)
        self.text_head = nn.Linear(width, shape.text_vocabulary, bias=False)
        self.image_head = nn.Linear(width, shape.codes, bias=False)

    def states(self, text: torch.Tensor, codes: torch.Tensor) -> torch.Tensor:
        x = torch.cat([self.words(text), self.codes(codes)], 1) + self.positions
        for layer in self.layers:
            x = layer(x)
        return self.norm(x)

    def forward(self, text: torch.Tensor, codes: torch.Tensor, words: int) -> torch.Tensor:
        """The paper's loss, for captions that all have `words` tokens."""
        states = self.states(text, codes)
        of_text = self.text_head(states[:, : words - 1]).flatten(0, 1)
        of_image = self.image_head(states[:, text.shape[1] - 1 : -1]).flatten(0, 1)
        text_loss = F.cross_entropy(of_text, text[:, 1:words].flatten())
        return (text_loss + 7 * F.cross_entropy(of_image, codes.flatten())) / 8

    @torch.inference_mode()
    def sample(self, text: torch.Tensor, uniforms: torch.Tensor) -> torch.Tensor:
        """`text` is one caption; `uniforms` and the result are (candidates, codes)."""
        shape, (candidates, length) = self.shape, uniforms.shape
        size = (shape.layers, 2, candidates, shape.heads, shape.length, shape.width // shape.heads)
        caches, codes = self.positions.new_empty(size), torch.empty_like(uniforms, dtype=torch.long)
        x, start = self.words(text)[None], 0
        for number in range(length):
            x = x + self.positions[start : start + x.shape[1]]
            for layer, cache in zip(self.layers, caches, strict=True):
                x = layer(x, cache, start)
            start += x.shape[1]
            ends = self.image_head(self.norm(x[:, -1])).float().softmax(-1).cumsum(-1)
            ends, points = ends.expand(candidates, -1).contiguous(), uniforms[:, number, None]
            drawn = torch.searchsorted(ends, points.contiguous()).clamp_(max=shape.codes - 1)
            codes[:, number], x = drawn[:, 0], self.codes(drawn)
        return codes


def as_ctranslate2(gpt: DenseGpt, folder: Path) -> Any:
    """A float32 generator with the same layers. Its tokens are the codes' numbers, as text."""
    import ctranslate2

    def fill(target: Any, source: Any) -> None:
        names = ("gamma", "beta") if isinstance(source, nn.LayerNorm) else ("weight", "bias")
        for name, tensor in zip(names, source.parameters(), strict=False):
            setattr(target, name, tensor.detach().numpy())

    specs, shape = ctranslate2.specs, gpt.shape
    model = specs.TransformerDecoderModelSpec.from_config(
        shape.layers, shape.heads, activation=specs.Activation.GELU
    )
    decoder = model.decoder
    decoder.scale_embeddings = False
    # One more, for the token that ends a text.
    decoder.position_encodings.encodings = np.pad(gpt.positions.detach().numpy(), ((0, 1), (0, 0)))
    fill(decoder.embeddings, gpt.codes)
    fill(decoder.layer_norm, gpt.norm)
    fill(decoder.projection, gpt.image_head)
    for target, layer in zip(decoder.layer, gpt.layers, strict=True):
        fill(target.self_attention.layer_norm, layer.attention_norm)
        fill(target.self_attention.linear[0], layer.qkv)
        fill(target.self_attention.linear[1], layer.mix)
        fill(target.ffn.layer_norm, layer.mlp_norm)
        fill(target.ffn.linear_0, layer.expand)
        fill(target.ffn.linear_1, layer.contract)
    model.register_vocabulary([str(code) for code in range(shape.codes)])
    model.config.bos_token = model.config.eos_token = model.config.unk_token = "0"
    model.validate()
    model.optimize()
    model.save(str(folder))
    threads = torch.get_num_threads()
    return ctranslate2.Generator(str(folder), intra_threads=threads, compute_type="float32")
