"""A stand-in for a pretrained CLIP: open_clip's own model and tokenizer, with random weights."""

import json

import open_clip
import torch
from safetensors.torch import save_file

NAME = "tiny-for-tests"
CONFIG = {
    "embed_dim": 16,
    "vision_cfg": {"image_size": 48, "layers": 1, "width": 32, "head_width": 16, "patch_size": 16},
    "text_cfg": {"context_length": 12, "vocab_size": 49408, "width": 16, "heads": 2, "layers": 1},
}


def tiny_open_clip(folder):
    """Its name, a file of its weights, and the model."""
    (folder / f"{NAME}.json").write_text(json.dumps(CONFIG))
    open_clip.add_model_config(folder / f"{NAME}.json")
    torch.manual_seed(0)
    model = open_clip.create_model(NAME).eval()
    save_file(model.state_dict(), folder / "tiny.safetensors")
    return NAME, folder / "tiny.safetensors", model
