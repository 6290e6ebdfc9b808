"""diffusers' `VQModel`, which aMUSEd and Kandinsky's MoVQ are published as."""

from pathlib import Path
from typing import Any

import torch

from pipeline.core.errors import TesseraError
from pipeline.models.vqgan.model import VqganNetwork


def _vq_model() -> Any:
    try:
        from diffusers import VQModel
    except ImportError:
        raise TesseraError(
            "this VQGAN is a diffusers model, and diffusers is not installed. "
            "Run `pip install diffusers`."
        ) from None
    return VQModel


class DiffusersNetwork(VqganNetwork):
    def __init__(self, config: dict[str, Any], loaded: Any = None) -> None:
        super().__init__()
        self.config = config
        self.model: Any = loaded or _vq_model().from_config(config)

    def latents(self, pixels: torch.Tensor) -> torch.Tensor:
        return self.model.encode(pixels).latents  # not yet quantised

    def code_vectors(self) -> torch.Tensor:
        return self.model.quantize.embedding.weight

    def pixels(self, vectors: torch.Tensor) -> torch.Tensor:
        # `VQModel.decode` wants ids or vectors by its config, so its two steps are taken here.
        spatial = self.model.config.norm_type == "spatial"
        return self.model.decoder(self.model.post_quant_conv(vectors), vectors if spatial else None)


def read_network(folder: Path, variant: str | None) -> DiffusersNetwork:
    """diffusers reads a `.bin` file as plain tensors, and renames old attention layers."""
    model, report = _vq_model().from_pretrained(
        folder, variant=variant, low_cpu_mem_usage=False, output_loading_info=True
    )
    if report["missing_keys"]:  # diffusers would leave these random
        raise KeyError(sorted(report["missing_keys"])[0])
    config = {key: value for key, value in model.config.items() if not key.startswith("_")}
    return DiffusersNetwork(config, model.float())
