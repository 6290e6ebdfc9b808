"""An aid for little data: codes enter and leave the prior through the tokenizer's codebook.

The codes' embedding and unembedding are each a small MLP of the code's vector, so that similar
codes share what is learned. A saved prior holds the two tables that result, as any other does.
"""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrize

from pipeline.models.prior.model import Prior

CODE_TABLES = ("embedding.codes", "image_head.weight")
HIDDEN_WIDTH = 256
GAIN = 0.3  # so that the tables start about as large as learned ones


class TableFromCodebook(nn.Module):
    def __init__(self, codebook: torch.Tensor, width: int) -> None:
        super().__init__()
        size = codebook.shape[1]
        self._vectors = F.normalize(codebook.detach().float(), dim=1) * size**0.5
        self.hidden, self.table = nn.Linear(size, HIDDEN_WIDTH), nn.Linear(HIDDEN_WIDTH, width)

    def forward(self, unused: torch.Tensor | None = None) -> torch.Tensor:
        table = self.table(F.gelu(self.hidden(self._vectors)))
        # What all codes share changes no probability. Left in, it drifts until rounding hides
        # the rest.
        return GAIN * (table - table.mean(0))


def tie_to_codebook(prior: Prior, codebook: torch.Tensor) -> None:
    """Replace the two tables' parameters. `codebook` is (codes, size), on the training's device."""
    for name in CODE_TABLES:
        path, attribute = name.split(".")
        owner, table = prior.get_submodule(path), TableFromCodebook(codebook, prior.shape.width)
        delattr(owner, attribute)
        owner.register_buffer(attribute, torch.empty(0))
        parametrize.register_parametrization(owner, attribute, table, unsafe=True)


@torch.no_grad()
def computed_tables(prior: Prior, weights: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """The tables that a tied prior has under `weights`, by their plain names. Otherwise none."""
    tables = {}
    for path, module in prior.named_modules():
        if isinstance(module, TableFromCodebook):
            own = {n: weights[f"{path}.{n}"].to(p.device) for n, p in module.named_parameters()}
            owner, _, attribute, _ = path.split(".")
            tables[f"{owner}.{attribute}"] = torch.func.functional_call(module, own, ())
    return tables
