"""The prior: a decoder-only sparse transformer over one stream of text and image (section 2.2)."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import nn

from pipeline.config.shape import PAD, PriorShape
from pipeline.core.seeds import derive_seed
from pipeline.models.prior.embedding import StreamEmbedding
from pipeline.models.prior.masks import Mask
from pipeline.models.prior.resblocks import AttentionBlock, Linear, MlpBlock, Resblock
from pipeline.models.prior.unembedding import Unembedding

EMBEDDING_DEVIATION = 0.02
MATRIX_GAIN = 0.5


class Batch(NamedTuple):
    text: torch.Tensor  # (batch, text length), PAD after each caption
    text_targets: torch.Tensor  # the indices into the flattened text that are not PAD
    codes: torch.Tensor  # (batch, image length)
    soft_codes: torch.Tensor | None = None  # (batch, image length, k), targets in place of `codes`
    soft_shares: torch.Tensor | None = None

    def to(self, device: torch.device) -> "Batch":
        return Batch._make(None if x is None else x.to(device, non_blocking=True) for x in self)


def make_batch(
    text: torch.Tensor,
    codes: torch.Tensor,
    soft_codes: torch.Tensor | None = None,
    soft_shares: torch.Tensor | None = None,
) -> Batch:
    return Batch(text, (text.flatten() != PAD).nonzero()[:, 0], codes, soft_codes, soft_shares)


class Prior(nn.Module):
    """Plain single-device code. Weights are left unset: see `initial_weights`."""

    def __init__(self, shape: PriorShape) -> None:
        super().__init__()
        self.shape = shape
        self.embedding = StreamEmbedding(shape)
        self.resblocks: list[Resblock] = []
        for kind in shape.masks:
            mask = Mask(kind, shape.text_length, shape.grid, shape.kernel)
            self.resblocks += [
                AttentionBlock(shape.width, shape.heads, mask),
                MlpBlock(shape.width),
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

    def forward(self, batch: Batch) -> torch.Tensor:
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
        elif isinstance(owner, Unembedding):
            deviation = MATRIX_GAIN * prior.shape.width**-0.5
        generator = torch.Generator().manual_seed(derive_seed(seed, name))
        yield name, torch.randn(parameter.shape, generator=generator).mul_(deviation)


def new_prior(shape: PriorShape, seed: int) -> Prior:
    prior = Prior(shape)
    prior.load_state_dict(dict(initial_weights(prior, seed)))
    return prior
