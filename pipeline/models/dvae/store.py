"""The dVAE on disk."""

from dataclasses import asdict
from pathlib import Path

import torch

from pipeline.core.weights import load_tensors, read_description, save_model
from pipeline.models.dvae.model import DiscreteVAE
from pipeline.models.dvae.networks import DvaeShape


def save_dvae(folder: Path, dvae: DiscreteVAE) -> None:
    save_model(folder, "dvae", dvae.state_dict().items(), {"shape": asdict(dvae.shape)})


def load_dvae(folder: Path, device: torch.device | str = "cpu") -> DiscreteVAE:
    dvae = DiscreteVAE(DvaeShape(**read_description(folder, "dvae")["shape"]))
    dvae.load_state_dict(load_tensors(folder, "dvae"))
    return dvae.to(device).eval().requires_grad_(False)
