"""The embedding scheme of appendix B.1, with a learned pad for each text position."""

import torch
import torch.nn.functional as F
from torch import nn

from pipeline.config.shape import PAD, PriorShape


class StreamEmbedding(nn.Module):
    """Image position i holds the code before i, or start-of-image, and predicts code i."""

    def __init__(self, shape: PriorShape) -> None:
        super().__init__()

        def table(rows: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(rows, shape.width))

        self.words = table(shape.text_vocabulary)
        self.text_positions = table(shape.text_length)
        self.pads = table(shape.text_length)
        self.codes = table(shape.codes)
        self.start_of_image = table(1)
        self.rows = table(shape.grid)
        self.columns = table(shape.grid)

    def of_text(self, text: torch.Tensor) -> torch.Tensor:
        words = F.embedding(text.clamp(min=0), self.words) + self.text_positions
        return torch.where((text == PAD)[..., None], self.pads, words)

    def image_positions(self) -> torch.Tensor:
        return (self.rows[:, None] + self.columns).flatten(0, 1)

    def forward(self, text: torch.Tensor, codes: torch.Tensor) -> torch.Tensor:
        start = self.start_of_image.expand(len(codes), 1, -1)
        image = torch.cat([start, F.embedding(codes[:, :-1], self.codes)], 1)
        return torch.cat([self.of_text(text), image + self.image_positions()], 1)
