"""The prior: a decoder-only sparse transformer over one stream of text and image (section 2.2)."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from pipeline.config.shape import PAD, PriorShape
from pipeline.core.seeds import derive_seed
from pipeline.models.prior.attention import attend
from pipeline.models.prior.batch import TokenBatch
from pipeline.models.prior.compiled_attention import attention_to_compile
from pipeline.models.prior.masks import Mask
from pipeline.models.prior.token_shift import shift_tokens
from pipeline.numerics.compilation import Compiled
from pipeline.numerics.cross_entropy import linear_cross_entropy
from pipeline.numerics.gradient_scaling import ScaleGradient
from pipeline.numerics.matmul import linear
from pipeline.numerics.precision import mixed_precision

EMBEDDING_DEVIATION = 0.02
MATRIX_GAIN = 0.5

Mixer = Callable[..., torch.Tensor] | None  # what lets positions meet: attention, or token shift
Scales = tuple[torch.Tensor, torch.Tensor] | None  # the inverse of a gradient scale, and the scale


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
        words = F.embedding(text.clamp(min=0), self.words) + self.text_positions
        return torch.where((text == PAD)[..., None], self.pads, words)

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
            return (mixed_precision(linear, x, self.matrix) + self.bias).half()
        return mixed_precision(linear, x, self.matrix, self.bias)


class Resblock(nn.Module):
    """x + branch(norm(x)), as in figure 4. Only the branch has `dtype` and a scaled gradient."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.dtype = torch.float32
        self.gradient_scale: float | None = None
        self.recompute = False
        self.dropout = 0.0
        self.compiled: Compiled | None = None  # `Resblock.run`, for training

    def branch(self, x: torch.Tensor, mixer: Mixer) -> torch.Tensor:
        raise NotImplementedError

    def mixer(self, x: torch.Tensor, pads: torch.Tensor | None, compiled: bool) -> Mixer:
        """That of whole sequences. The sampler passes a cache's to `run` instead."""
        raise NotImplementedError

    def forward(self, x: torch.Tensor, pads: torch.Tensor | None = None) -> torch.Tensor:
        """`pads` marks text positions to hide."""
        scale = self.gradient_scale
        # As tensors, since a compiled graph would take numbers for constants.
        scales = None if scale is None else (x.new_full((), 1 / scale), x.new_full((), scale))
        if self.compiled and self.training and not self.compiled.failed:
            output = self.compiled.attempt(self, x, self.mixer(x, pads, True), scales)
            if output is not None:
                return output
        return self.run(x, self.mixer(x, pads, False), scales)

    def run(self, x: torch.Tensor, mixer: Mixer, scales: Scales = None) -> torch.Tensor:
        if self.recompute and torch.is_grad_enabled():
            random = self.dropout > 0
            return x + checkpoint(
                self._residual, x, mixer, scales, use_reentrant=False, preserve_rng_state=random
            )
        return x + self._residual(x, mixer, scales)

    def _residual(self, x: torch.Tensor, mixer: Mixer, scales: Scales) -> torch.Tensor:
        if scales is not None:
            x = ScaleGradient.apply(x, scales[0], True)
        output = self.branch(self.norm(x).to(self.dtype), mixer)
        if self.dropout and self.training:
            output = F.dropout(output, self.dropout)
        return output if scales is None else ScaleGradient.apply(output.float(), scales[1], False)


class AttentionBlock(Resblock):
    def __init__(self, width: int, heads: int, mask: Mask) -> None:
        super().__init__(width)
        self.head_size, self.mask = width // heads, mask
        # Separate matrices, since each is compressed on its own (table 2).
        self.query, self.key, self.value, self.output = (Linear(width, width) for _ in range(4))
        self.qkv: nn.Module | None = None  # the sampler may join the first three

    def mixer(self, x: torch.Tensor, pads: torch.Tensor | None, compiled: bool) -> Mixer:
        if compiled:
            return attention_to_compile(self.mask, pads, x.device)
        return partial(attend, mask=self.mask, pads=pads)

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

    def mixer(self, x: torch.Tensor, pads: torch.Tensor | None, compiled: bool) -> Mixer:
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
    """Plain single-device code. Weights are left unset: see `initial_weights`."""

    def __init__(self, shape: PriorShape) -> None:
        super().__init__()
        self.shape = shape
        self.embedding = Embedding(shape)
        self.resblocks: list[Resblock] = []
        for layer, kind in enumerate(shape.masks):
            mask = Mask(kind, shape.text_length, shape.grid, shape.kernel)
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

    def compile_resblocks(self, required: bool) -> None:
        """Those of one mask share a graph. The last stays plain: its rows follow the captions."""
        compiled = Compiled(Resblock.run, "train_prior.compile", required)
        for block in self.resblocks[:-1]:
            block.compiled = compiled

    def matrices(self) -> dict[str, nn.Parameter]:
        """The resblocks' matrices: the parameters that are held in 16 bits, and compressed."""
        return {f"{n}.weight": m.weight for n, m in self.named_modules() if isinstance(m, Linear)}

    def hidden_pads(self, text: torch.Tensor) -> torch.Tensor | None:
        return text == PAD if self.shape.pads == "masked" else None

    def _before_last_mlp(self, text: torch.Tensor, codes: torch.Tensor) -> torch.Tensor:
        x, pads = self.embedding(text, codes), self.hidden_pads(text)
        for block in self.resblocks[:-1]:
            x = block(x, pads)
        return x

    def _states(self, x: torch.Tensor) -> torch.Tensor:
        """Works on each position alone, so those that predict nothing may be left out."""
        return self.norm(self.resblocks[-1](x))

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
