"""A prior's codes mean something only to the dVAE and the BPE that it was trained with."""

from collections.abc import Mapping
from pathlib import Path

from pipeline.core.errors import TesseraError
from pipeline.core.weights import read_description
from pipeline.data.bpe import Bpe
from pipeline.models.prior.readers import CaptionReader, caption_reader
from pipeline.models.prior.store import describe_prior


def _require(user: str, part: str, wanted: str, folder: Path, found: str) -> None:
    if wanted != found:
        raise TesseraError(
            f"{user} needs the {part} with fingerprint {wanted}, but the one in {folder} has "
            f"{found}. Take both from the same run; in a project, `dvc repro` brings them in step."
        )


def load_reader(prior: Path, bpe: Path) -> CaptionReader:
    """The one that the prior was trained with."""
    about = describe_prior(prior)
    reader = caption_reader(about["caption_reader"], Bpe.load(bpe), about["shape"]["text_length"])
    _require(f"the prior in {prior}", "BPE", about["bpe"], bpe, reader.fingerprint)
    return reader


def check_dvae(user: str, wanted: str, folder: Path) -> None:
    _require(user, "dVAE", wanted, folder, read_description(folder, "dvae")["fingerprint"])


def check_parts(parts: Mapping[str, Path]) -> None:
    prior = parts["prior"]
    load_reader(prior, parts["bpe"])
    check_dvae(f"the prior in {prior}", describe_prior(prior)["dvae"], parts["dvae"])
