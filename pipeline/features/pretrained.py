"""Find a feature extractor's weights: a given file, the cache, or a download. Needs no torch."""

import os
import shutil
import tempfile
import urllib.request
from http.client import HTTPException
from pathlib import Path

from pipeline.config.evaluate import INCEPTION
from pipeline.core.errors import TesseraError, first_line, is_disk_full
from pipeline.core.files import file_digest

INCEPTION_URL = (
    "https://github.com/mseitzer/pytorch-fid/releases/download/fid_weights/"
    "pt_inception-2015-12-05-6726825d.pth"
)
INCEPTION_DIGEST = "6726825d"  # how its SHA-256 starts
TIMM_FILE = "model.safetensors"
TIMEOUT_SECONDS = 30


def find_weights(model: str, given: str | None, key: str) -> Path:
    """`key` is the parameter or flag that gives a file."""
    inception = model == INCEPTION
    origin = INCEPTION_URL if inception else f"{TIMM_FILE} of {model} on the Hugging Face Hub"
    if given is not None:
        path = Path(given).expanduser()
        if not path.is_file():
            raise TesseraError(f"{key}: there is no file {given}. It should be a copy of {origin}.")
        return path
    try:
        return _inception_weights() if inception else _timm_weights(model)
    except (OSError, HTTPException, TesseraError) as error:
        if is_disk_full(error):
            raise
        raise TesseraError(
            f"the weights of {model} could not be downloaded ({first_line(error)}). "
            f"Fetch {origin} on another machine, and give the file as {key}."
        ) from None


def _inception_weights() -> Path:
    """In torch's own cache, so that pytorch-fid and Tessera share one download."""
    caches = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"))
    folder = Path(os.environ.get("TORCH_HOME", caches / "torch")).expanduser() / "hub/checkpoints"
    path = folder / INCEPTION_URL.rpartition("/")[2]
    if not path.is_file():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as private:  # ranks may download at once
            partial = Path(private) / path.name
            with (
                urllib.request.urlopen(INCEPTION_URL, timeout=TIMEOUT_SECONDS) as response,
                partial.open("wb") as file,
            ):
                shutil.copyfileobj(response, file)
            if not file_digest(partial).startswith(INCEPTION_DIGEST):
                raise TesseraError("what arrived has the wrong checksum")
            partial.replace(path)
    return path


def _timm_weights(model: str) -> Path:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    cached = try_to_load_from_cache(model, TIMM_FILE)
    if isinstance(cached, str):
        return Path(cached)
    try:
        return Path(hf_hub_download(model, TIMM_FILE))
    except Exception as error:  # the hub's and its HTTP client's have no common base
        raise TesseraError(first_line(error)) from None
