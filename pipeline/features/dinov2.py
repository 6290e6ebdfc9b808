"""DINOv2's small model, from the weights that Meta published for transformers, on timm's network.

Only the file of tensors is read, so none of the repository's code runs.
"""

import re
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional

ARCHITECTURE = "vit_small_patch14_dinov2"
PATCH, USUAL_SIDE = 14, 224
TIMM_NAMES = {
    r"^embeddings\.cls_token": "cls_token",
    r"^embeddings\.position_embeddings": "pos_embed",
    r"^embeddings\.patch_embeddings\.projection": "patch_embed.proj",
    r"^encoder\.layer": "blocks",
    r"attention\.attention": "attn",
    r"attention\.output\.dense": "attn.proj",
    r"layer_scale(\d)\.lambda1": r"ls\1.gamma",
    r"^layernorm": "norm",
}


def whole_patches(side: int) -> int:
    """Rounded up, since the network would not see the pixels beyond its last whole patch."""
    return -(-side // PATCH) * PATCH


def load_dinov2(path: Path, side: int) -> nn.Module:
    """It maps normalised squares of `side` to transformers' `pooler_output`, the class token."""
    import timm

    state = {_timm_name(name): tensor for name, tensor in load_file(path).items()}
    del state["embeddings.mask_token"]
    for name in [name for name in state if ".query." in name]:
        parts = [state.pop(name.replace("query", part)) for part in ("query", "key", "value")]
        state[name.replace("query", "qkv")] = torch.cat(parts)
    state["pos_embed"] = _resized_positions(state["pos_embed"], side // PATCH)
    with torch.device("meta"):
        network = timm.create_model(ARCHITECTURE, img_size=side)
    network.load_state_dict(state, assign=True)
    return network.float()


def _timm_name(name: str) -> str:
    for pattern, replacement in TIMM_NAMES.items():
        name = re.sub(pattern, replacement, name)
    return name


def _resized_positions(positions: torch.Tensor, patches: int) -> torch.Tensor:
    """As transformers does it. timm's own resizing antialiases, which gives other features."""
    of_class, of_patches = positions[:, :1], positions[:, 1:]
    trained = round(of_patches.shape[1] ** 0.5)
    grid = of_patches.mT.unflatten(2, (trained, trained))
    resized = functional.interpolate(grid, patches, mode="bicubic")
    return torch.cat([of_class, resized.flatten(2).mT], 1)
