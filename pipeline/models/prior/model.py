"""The prior: a decoder-only sparse transformer over one stream of text and image (section 2.2)."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.config.shape import PriorShape
from pipeline.core.seeds import derive_seed
from pipeline.models.prior.attention import SparseAttention
from pipeline.models.prior.batch import TokenBatch, is_pad
from pipeline.models.prior.masks import Mask, masks_of
from pipeline.models.prior.token_shift import shift_tokens
from pipeline.numerics.cross_entropy import linear_cross_entropy
from pipeline.numerics.precision import mixed_precision

EMBEDDING_DEVIATION = 0.02
MATRIX_GAIN = 0.5

Mixer = Callable[..., torch.Tensor] | None  # what lets positions meet: attention, or token shift


class Embedding(nn.Module):
    """Appendix B.1. Image position i holds code i - 1, or start-of-image, and predicts code i."""

    def __init__(self, shape: PriorShape) -> None:
        super().__init__()
        self.words = nn.Parameter(torch.empty(shape.text_vocabulary, shape.width))
        self.text_positions = nn.Parameter(torch.empty(shape.text_length, shape.width))
        self.pads = nn.Parameter(torch.empty(shape.text_length, shape.width))
        self.codes = nn.Parameter(torch.empty(shape.codes, shape.width))
        self.start_of_image = nn.Parameter(torch.empty(1, shape.width))
        self.rows = nn.Parameter(torch.empty(shape.grid, shape.width))
        self.columns = nn.Parameter(torch.empty(shape.grid, shape.width))

    def of_text(self, text: torch.Tensor) -> torch.Tensor:
        """`text` is what a caption reader gives: ids, or vectors."""
        words = F.embedding(text.clamp(min=0), self.words) if text.ndim == 2 else text @ self.words
        return torch.where(is_pad(text)[..., None], self.pads, words + self.text_positions)

    def image_positions(self) -> torch.Tensor:
        return (self.rows[:, None] + self.columns).flatten(0, 1)

    def forward(self, text: torch.Tensor, codes: torch.Tensor) -> torch.Tensor:
        start = self.start_of_image.expand(len(codes), 1, -1)
        image = torch.cat([start, F.embedding(codes[:, :-1], self.codes)], 1)
        return torch.cat([self.of_text(text), image + self.image_positions()], 1)


class Linear(nn.Module):
    """nn.Linear in its input's type, with a float32 bias (guideline 2 of appendix D).

    Weights are sharded along their first axis. Storing the second MLP matrix `transposed` puts
    that on its input, as appendix E.1 has it.
    """

    def __init__(self, inputs: int, outputs: int, transposed: bool = False) -> None:
        super().__init__()
        self.inputs, self.transposed = inputs, transposed
        shape = (inputs, outputs) if transposed else (outputs, inputs)
        self.weight = nn.Parameter(torch.empty(shape))
        self.bias = nn.Parameter(torch.empty(outputs))

    @property
    def matrix(self) -> torch.Tensor:
        return self.weight.T if self.transposed else self.weight

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if x.dtype == torch.float16:
            return (mixed_precision(F.linear, x, self.matrix) + self.bias).half()
        return mixed_precision(F.linear, x, self.matrix, self.bias)


class Resblock(nn.Module):
    """x + branch(norm(x)), as in figure 4. Only the branch computes in `dtype`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.dtype = torch.float32
        self.dropout = 0.0

    def forward(self, x: torch.Tensor, mixer: Mixer) -> torch.Tensor:
        return x + self.residual(x, mixer)

    def residual(self, x: torch.Tensor, mixer: Mixer) -> torch.Tensor:
        output = self.branch(self.norm(x).to(self.dtype), mixer)
        return F.dropout(output, self.dropout, self.training)

    def branch(self, x: torch.Tensor, mixer: Mixer) -> torch.Tensor:
        raise NotImplementedError

    def mixer(self, pads: torch.Tensor | None, device: torch.device) -> Mixer:
        """That of whole sequences, with these text positions hidden. The sampler uses a cache's."""
        raise NotImplementedError


class AttentionBlock(Resblock):
    def __init__(self, width: int, heads: int, mask: Mask) -> None:
        super().__init__(width)
        self.head_size, self.mask = width // heads, mask
        # Separate matrices, since each is compressed on its own (table 2).
        self.query, self.key, self.value, self.output = (Linear(width, width) for _ in range(4))
        self.qkv: nn.Module | None = None  # the sampler may join the first three

    def mixer(self, pads: torch.Tensor | None, device: torch.device) -> Mixer:
        return SparseAttention(self.mask, pads, device)

    def branch(self, x: torch.Tensor, mixer: Mixer) -> torch.Tensor:
        assert mixer is not None
        qkv = self.qkv(x).chunk(3, -1) if self.qkv else (self.query(x), self.key(x), self.value(x))
        q, k, v = (part.unflatten(-1, (-1, self.head_size)).transpose(1, 2) for part in qkv)
        return self.output(mixer(q, k, v).transpose(1, 2).flatten(2))


class MlpBlock(Resblock):
    def __init__(self, width: int, shifted_grid: int | None) -> None:
        super().__init__(width)
        self.shifted_grid = shifted_grid
        self.expand = Linear(width, 4 * width)
        self.output = Linear(4 * width, width, transposed=True)

    def mixer(self, pads: torch.Tensor | None, device: torch.device) -> Mixer:
        return partial(shift_tokens, grid=self.shifted_grid) if self.shifted_grid else None

    def branch(self, x: torch.Tensor, mixer: Mixer) -> torch.Tensor:
        return self.output(F.gelu(self.expand(mixer(x) if mixer else x)))


class Unembedding(nn.Module):
    def __init__(self, width: int, vocabulary: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(vocabulary, width))
        self.dtype = torch.float32

    def logits(self, states: torch.Tensor) -> torch.Tensor:
        return F.linear(states.to(self.dtype), self.weight.to(self.dtype)).float()

    def forward(
        self, states: torch.Tensor, targets: torch.Tensor, shares: torch.Tensor | None = None
    ) -> torch.Tensor:
        return linear_cross_entropy(states, self.weight, targets, shares, self.dtype)


class Prior(nn.Module):
    """Plain code for one device: see parallelize.py. Weights are unset: see `initial_weights`."""

    def __init__(self, shape: PriorShape) -> None:
        super().__init__()
        self.shape = shape
        self.embedding = Embedding(shape)
        self.resblocks: list[Resblock] = []
        for layer, mask in enumerate(masks_of(shape)):
            self.resblocks += [
                AttentionBlock(shape.width, shape.heads, mask),
                MlpBlock(shape.width, shape.grid if layer < shape.shifted_layers else None),
            ]
        self.blocks = nn.ModuleList(self.resblocks)
        self.norm = nn.LayerNorm(shape.width)
        # Nothing precedes the first word, so its state is a constant and needs no position.
        self.start_of_text = nn.Parameter(torch.empty(1, shape.width))
        self.text_head = Unembedding(shape.width, shape.text_vocabulary)
        self.image_head = Unembedding(shape.width, shape.codes)

    def compute_in(self, dtype: torch.dtype) -> None:
        """Logits stay float32 beside float16 resblocks (guideline 2)."""
        for block in self.resblocks:
            block.dtype = dtype
        for head in (self.text_head, self.image_head):
            head.dtype = torch.float32 if dtype == torch.float16 else dtype

    def matrices(self) -> dict[str, nn.Parameter]:
        """The resblocks' matrices: the parameters that are held in 16 bits, and compressed."""
        return {f"{n}.weight": m.weight for n, m in self.named_modules() if isinstance(m, Linear)}

    def hidden_pads(self, text: torch.Tensor) -> torch.Tensor | None:
        return is_pad(text) if self.shape.pads == "masked" else None

    def _before_last_mlp(self, text: torch.Tensor, codes: torch.Tensor) -> torch.Tensor:
        x, pads = self.embedding(text, codes), self.hidden_pads(text)
        for block in self.resblocks[:-1]:
            x = block(x, block.mixer(pads, x.device))
        return x

    def _states(self, x: torch.Tensor) -> torch.Tensor:
        """Works on each position alone, so those that predict nothing may be left out."""
        return self.norm(self.resblocks[-1](x, None))

    def logits(self, text: torch.Tensor, codes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The plain path: those of every text token and every code."""
        states, length = self._states(self._before_last_mlp(text, codes)), self.shape.text_length
        start = self.start_of_text.expand(len(text), 1, -1)
        of_text = torch.cat([start, states[:, : length - 1]], 1)
        return self.text_head.logits(of_text), self.image_head.logits(states[:, length:])

    def forward(self, batch: TokenBatch) -> torch.Tensor:
        """The summed cross-entropies of the text and of the image. Pads are not targets."""
        x, rows = self._before_last_mlp(batch.text, batch.codes), batch.text_targets
        length = self.shape.text_length
        positions = torch.arange(x.shape[0] * x.shape[1], device=x.device).view(x.shape[:2])
        before_words = positions[:, :length].flatten()[rows - 1]
        wanted = torch.cat([before_words, positions[:, length:].flatten()])
        states = self._states(x.flatten(0, 1).index_select(0, wanted))
        of_text, of_image = states.split([len(rows), batch.codes.numel()])
        of_text = torch.where(rows[:, None] % length == 0, self.start_of_text, of_text)
        text_loss = self.text_head(of_text, batch.text.reshape(-1, 1)[rows])
        targets = batch.codes[..., None] if batch.soft_codes is None else batch.soft_codes
        shares = None if batch.soft_shares is None else batch.soft_shares.flatten(0, 1)
        image_loss = self.image_head(of_image, targets.flatten(0, 1), shares)
        return torch.stack([text_loss, image_loss])


def initial_weights(prior: Prior, seed: int) -> Iterator[tuple[str, torch.Tensor]]:
    """One whole tensor at a time, drawn from its name, so that every mesh starts alike."""
    for name, parameter in prior.named_parameters():
        owner = prior.get_submodule(name.rpartition(".")[0])
        if parameter.ndim == 1:
            yield name, torch.full(parameter.shape, 1.0 if name.endswith("norm.weight") else 0.0)
            continue
        deviation = EMBEDDING_DEVIATION
        if isinstance(owner, Linear):
            depth = len(prior.resblocks) if name.endswith("output.weight") else 1
            deviation = MATRIX_GAIN * (owner.inputs * depth) ** -0.5
        elif isinstance(owner, Unembedding | nn.Linear):
            deviation = MATRIX_GAIN * parameter.shape[1] ** -0.5
        generator = torch.Generator().manual_seed(derive_seed(seed, name))
        yield name, torch.randn(parameter.shape, generator=generator).mul_(deviation)


def new_prior(shape: PriorShape, seed: int) -> Prior:
    prior = Prior(shape)
    prior.load_state_dict(dict(initial_weights(prior, seed)))
    return prior
