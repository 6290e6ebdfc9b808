"""Read OpenAI's released dVAE (encoder.pkl and decoder.pkl) without running its pickle.

The files hold whole modules. torch's restricted unpickler is told to build an inert stand-in for
each class that they name, and refuses everything else.
"""

import pickle
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from pipeline.core.errors import TesseraError
from pipeline.models.dvae.model import DiscreteVAE
from pipeline.models.dvae.shape import DvaeShape

CLASSES = (
    "dall_e.encoder.Encoder",
    "dall_e.encoder.EncoderBlock",
    "dall_e.decoder.Decoder",
    "dall_e.decoder.DecoderBlock",
    "dall_e.utils.Conv2d",
    "torch.nn.modules.activation.ReLU",
    "torch.nn.modules.container.Sequential",
    "torch.nn.modules.linear.Identity",
    "torch.nn.modules.pooling.MaxPool2d",
    "torch.nn.modules.upsampling.Upsample",
)
RENAMES: tuple[tuple[str, Any], ...] = (
    (r"^blocks\.input\.", "stem."),
    (r"^blocks\.output\.conv\.", "head."),
    (r"^blocks\.group_(\d+)\.block_(\d+)", lambda m: f"groups.{int(m[1]) - 1}.{int(m[2]) - 1}"),
    (r"\.id_path\.", ".skip."),
    *((rf"\.res_path\.conv_{index + 1}\.", f".convs.{index}.") for index in range(4)),
    (r"\.w$", ".weight"),
    (r"\.b$", ".bias"),
)
GROUPS = 4


def _stand_in(name: str) -> type:
    module, _, kind = name.rpartition(".")
    return type(kind, (), {"__module__": module})


def _weights(module: Any, prefix: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    for name, weight in module._parameters.items():
        yield prefix + name, weight.detach()
    for name, child in module._modules.items():
        yield from _weights(child, f"{prefix}{name}.")


def _read(path: Path, kind: str) -> dict[str, torch.Tensor]:
    if not path.is_file():
        raise TesseraError(f"{path} is missing. Put OpenAI's {kind.lower()}.pkl there.")
    try:
        with torch.serialization.safe_globals([_stand_in(name) for name in CLASSES]):
            module = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive or pickle can raise nearly anything
        refused = isinstance(error, pickle.UnpicklingError)
        cause = "holds something other than a dVAE" if refused else "is damaged or cut short"
        raise TesseraError(
            f"{path} {cause}, and none of it was run. Download OpenAI's {kind.lower()}.pkl again."
        ) from None
    if type(module).__name__ != kind:
        raise TesseraError(
            f"{path} holds a {type(module).__name__}, not OpenAI's {kind}. Check the file's name."
        )
    weights = dict(_weights(module))
    for pattern, replacement in RENAMES:
        weights = {re.sub(pattern, replacement, name): w for name, w in weights.items()}
    return {f"{kind.lower()}.{name}": weight for name, weight in weights.items()}


def load_openai_dvae(encoder: Path, decoder: Path, image_size: int) -> DiscreteVAE:
    """The sizes are read from the weights. The network works at any multiple of 8 pixels."""
    if image_size % (1 << (GROUPS - 1)):
        raise TesseraError(f"data.image_size is {image_size}; OpenAI's dVAE needs a multiple of 8.")
    weights = _read(encoder, "Encoder") | _read(decoder, "Decoder")
    first_group = {name.split(".")[3] for name in weights if name.startswith("encoder.groups.0.")}
    try:
        shape = DvaeShape(
            image_size=image_size,
            codes=len(weights["encoder.head.bias"]),
            width=len(weights["encoder.stem.bias"]),
            groups=GROUPS,
            blocks_per_group=len(first_group),
            decoder_stem_width=len(weights["decoder.stem.bias"]),
        )
        dvae = DiscreteVAE(shape)
        dvae.load_state_dict(weights)
    except (KeyError, RuntimeError):
        raise TesseraError(
            f"{encoder} and {decoder} are not two halves of one dVAE. Take both from one release."
        ) from None
    return dvae.eval().requires_grad_(False)
