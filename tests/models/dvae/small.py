import torch

from pipeline.models.dvae.model import DiscreteVAE
from pipeline.models.dvae.shape import DvaeShape

SIZES = {"image_size": 16, "codes": 32, "width": 16, "groups": 3, "decoder_stem_width": 8}


def small_dvae(**changes):
    torch.manual_seed(0)
    return DiscreteVAE(DvaeShape(**SIZES | changes))


def noise_images(count, size=16, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(256, (count, 3, size, size), generator=generator, dtype=torch.uint8)
