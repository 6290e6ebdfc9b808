"""Load the VQGAN that `train_dvae.pretrained` names, and find the range of its pixels."""

from pathlib import Path

from pipeline.core.errors import TesseraError
from pipeline.core.weights import DESCRIPTION
from pipeline.core.world import World
from pipeline.data.crops import centre_crops
from pipeline.data.shards import Split
from pipeline.models.dvae.store import load_dvae
from pipeline.models.vqgan import diffusers_vq, taming
from pipeline.models.vqgan.locate import DIFFUSERS_WEIGHTS, KINDS, locate, recorded_licence
from pipeline.models.vqgan.model import Provenance, Vqgan, VqganNetwork, measure_shape
from pipeline.models.vqgan.pickles import read_weights

TRIAL_IMAGES = 8
# These checkpoints record no licence, and a fine-tuned one may have its own.
PUBLISHED_UNDER = {
    "taming": "not recorded with the weights; taming-transformers is published under MIT",
    "llamagen": "not recorded with the weights; LlamaGen is published under MIT",
}


def load_pretrained(given: str, image_size: int, licence: str | None = None) -> Vqgan:
    """It takes pixels from -1 to 1 until `choose_pixel_range` has seen some images."""
    path, local = locate(given), Path(given).expanduser()
    if path.is_dir() and (path / DESCRIPTION).is_file():
        return _adopted_earlier(path, image_size)
    try:
        network, family = _read(path)
        # Not the whole of a local path: this goes into the model card.
        origin = local.resolve().name if local.exists() else given
        shape = measure_shape(network.eval(), image_size, origin)
    except (KeyError, ValueError, TypeError, RuntimeError, OSError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise TesseraError(
            f"train_dvae.pretrained: {path} is not a whole VQGAN for RGB images ({detail}). {KINDS}"
        ) from None
    licence = licence or recorded_licence(path) or PUBLISHED_UNDER.get(family)
    return Vqgan(network, Provenance(origin, family, licence), shape)


def _adopted_earlier(folder: Path, image_size: int) -> Vqgan:
    vqgan = load_dvae(folder)
    if not isinstance(vqgan, Vqgan):
        raise TesseraError(
            f"train_dvae.pretrained: {folder} holds a dVAE that Tessera trained. Give it as "
            "train_dvae.start_from instead, with train_dvae.steps: 0."
        )
    vqgan.range_is_known = True
    vqgan.shape = measure_shape(vqgan.network, image_size, vqgan.provenance.origin)
    return vqgan


def _read(path: Path) -> tuple[VqganNetwork, str]:
    if path.is_dir():
        variants = (kind for file, kind in DIFFUSERS_WEIGHTS.items() if (path / file).exists())
        return diffusers_vq.read_network(path, next(variants, None)), "diffusers"
    network = taming.network_of(read_weights(path))
    return network, "llamagen" if network.config["normalised"] else "taming"


def choose_pixel_range(vqgan: Vqgan, split: Split) -> None:
    """No config records the range. taming and LlamaGen always take -1 to 1.

    A diffusers model takes the range that reconstructs a few images better. If neither range gives
    anything like them, one with aMUSEd's or MoVQ's config keeps that family's range.
    """
    if vqgan.provenance.family != "diffusers" or vqgan.range_is_known:
        return
    (images,) = centre_crops(split, vqgan.shape.image_size, TRIAL_IMAGES, TRIAL_IMAGES, World())
    errors = {}
    for black in (-1.0, 0.0):
        vqgan.black.fill_(black)
        difference = vqgan.decode(vqgan.encode(images)).cpu().float() - images
        errors[black] = float(difference.square().mean())
    black, config = min(errors, key=errors.__getitem__), vqgan.network.config
    if errors[black] > images.float().var() / 2:
        if config["norm_type"] == "spatial":
            black = -1.0
        elif config["lookup_from_codebook"]:
            black = 0.0
    vqgan.black.fill_(black)
