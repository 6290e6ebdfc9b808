"""A pretrained open_clip model as the reranker, as in section 2.6."""

import difflib
from pathlib import Path
from typing import Any

import open_clip

from pipeline.core.errors import TesseraError, is_disk_full
from pipeline.models.clip.reranker import ClipShape, Reranker

PLAIN_KEYS = {"embed_dim", "vision_cfg", "text_cfg", "quick_gelu", "custom_text"}
CLIP_VOCABULARY = 49408


def _is_self_contained(config: dict[str, Any]) -> bool:
    """Whether it is a plain CLIP with the bundled tokenizer, so that an export needs no hub."""
    text = config.get("text_cfg", {})
    return (
        set(config) <= PLAIN_KEYS
        and text.get("vocab_size") == CLIP_VOCABULARY
        and not any(key.startswith(("hf_", "tokenizer_")) for key in text)
        and isinstance(config["vision_cfg"].get("image_size"), int)
    )


def _model_config(name: str) -> dict[str, Any]:
    known = open_clip.list_models()
    if name not in known:
        nearest = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean `{nearest[0]}`?" if nearest else "`open_clip.list_models()` has them."
        raise TesseraError(f"train_clip.model: open_clip has no model {name!r}. {hint}")
    config: dict[str, Any] = open_clip.get_model_config(name)
    if not _is_self_contained(config):
        raise TesseraError(
            f"train_clip.model: {name} is not a plain CLIP with CLIP's own tokenizer. "
            "Choose one that is, such as ViT-B-32 or ViT-L-14."
        )
    return config


def load_pretrained(name: str, pretrained: str) -> Reranker:
    """`pretrained` is one of open_clip's tags for the model `name`, or a file of its weights."""
    config = _model_config(name)
    tag = open_clip.get_pretrained_cfg(name, pretrained)
    if not tag and not Path(pretrained).is_file():
        tags = ", ".join(open_clip.list_pretrained_tags_by_model(name)) or "none"
        raise TesseraError(
            f"train_clip.pretrained: {pretrained!r} is neither a file nor a tag of {name} "
            f"(its tags: {tags})."
        )
    if tag.get("quick_gelu"):  # open_clip only warns, and would run the wrong activation
        config["quick_gelu"] = True
    try:
        clip = open_clip.create_model(
            name,
            pretrained,
            force_quick_gelu=config.get("quick_gelu", False),
            require_pretrained=True,
            weights_only=True,
        )
    except Exception as error:  # the hub's, the unpickler's and torch's have no common base
        if is_disk_full(error):
            raise
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise TesseraError(
            f"train_clip.pretrained: could not load {pretrained!r} into {name} ({cause}). "
            "Give a file of that model's weights, or null to train a small reranker instead."
        ) from None
    images = open_clip.get_model_preprocess_cfg(clip)
    shape = ClipShape(config, images["mean"], images["std"], images["interpolation"])
    return Reranker(shape, None, clip).eval()
