"""The trained model as one object: Tessera's Python API, which the commands use too."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from PIL import Image

from pipeline.api.folder import ModelFolders, find_model
from pipeline.api.inputs import ImageLike, square_image
from pipeline.api.settings import Settings
from pipeline.core.devices import DEVICE_NAMES, gpu_count, is_cuda, resolve_device
from pipeline.core.errors import TesseraError, warn
from pipeline.core.images import to_pil, to_tensor
from pipeline.models.clip.store import load_reranker
from pipeline.models.dvae.store import load_dvae
from pipeline.models.prior.inference import round_to_int8
from pipeline.models.prior.sampler import Sampling
from pipeline.models.prior.store import describe_prior, load_prior
from pipeline.numerics.precision import resolve_precision
from pipeline.sampling.candidates import (
    CandidateSampler,
    captions_per_batch,
    check_guidance,
    prompts_for,
)
from pipeline.sampling.fingerprints import check_parts, load_reader
from pipeline.sampling.reranking import CandidateScorer
from pipeline.sampling.store import best_first

PRIMED_SHARE = 15 / 32  # of the rows of codes, as in the paper's image-to-image examples


@dataclass(frozen=True)
class Sample:
    """`score` is the cosine between the reranker's embeddings of the caption and the image."""

    caption: str
    image: Image.Image
    score: float


def _listed(given: Any) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    return list(given) if several else [given]


class Model:
    """The dVAE, BPE, prior and reranker of one run. `load` makes one."""

    def __init__(self, folders: ModelFolders, device: torch.device) -> None:
        parts = folders.parts
        check_parts(parts)
        self._dtype = resolve_precision(folders.defaults.precision, device)
        self._reader = load_reader(parts["prior"], parts["bpe"])
        self._dvae = load_dvae(parts["dvae"], device)
        self._prior = load_prior(parts["prior"], device, self._dtype)
        if folders.defaults.int8_weights:
            round_to_int8(self._prior)
        self._reranker = load_reranker(parts["reranker"], device)
        self.caption_dropout: float = describe_prior(parts["prior"])["caption_dropout"]
        self.defaults = folders.defaults
        self.image_size: int = self._dvae.shape.image_size
        self.grid: int = self._dvae.shape.grid
        self.default_prime_rows = round(PRIMED_SHARE * self.grid)

    def generate(
        self,
        captions: str | Sequence[str],
        *,
        candidates: int | None = None,
        keep: int | None = None,
        seed: int | None = None,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        guidance: float | None = None,
        batch_size: int | None = None,
        prime: ImageLike | None = None,
        prime_rows: int | None = None,
    ) -> list[Sample]:
        """The best `keep` of `candidates` images for each caption in turn, best first.

        A setting left at None takes the value that the model was sampled with in its project.
        """
        settings = self.defaults.changed(
            candidates=candidates,
            keep=keep,
            seed=seed,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            guidance=guidance,
            batch_size=batch_size,
        )
        ranked = self.ranked(_listed(captions), settings, prime, prime_rows)
        return [sample for samples in ranked for sample in samples]

    def encode(self, images: ImageLike | Sequence[ImageLike]) -> np.ndarray:
        """Codes of shape (images, grid, grid) for the centre squares of files or PIL images."""
        listed = _listed(images)
        codes = np.empty((len(listed), self.grid, self.grid), dtype=np.int64)
        for start in range(0, len(listed), self.defaults.batch_size):
            rows = slice(start, start + self.defaults.batch_size)
            squares = [square_image(image, self.image_size) for image in listed[rows]]
            codes[rows] = self._dvae.encode(to_tensor(squares)).cpu().numpy()
        return codes

    def decode(self, codes: ArrayLike) -> list[Image.Image]:
        """Images for integer codes of shape (images, grid, grid)."""
        array = np.asarray(codes)
        if array.dtype.kind not in "iu" or array.shape[1:] != (self.grid, self.grid):
            raise TesseraError(
                f"codes are integers of shape (images, {self.grid}, {self.grid}), "
                f"not {array.dtype} of shape {array.shape}."
            )
        return self._images(torch.from_numpy(array.astype(np.int64)), self.defaults.batch_size)

    def ranked(
        self,
        captions: Sequence[str],
        settings: Settings,
        prime: ImageLike | None = None,
        prime_rows: int | None = None,
        advance: Callable[[int], object] = lambda images: None,
    ) -> Iterator[list[Sample]]:
        """`generate` a caption at a time, for callers inside Tessera. Input is checked at once."""
        self._check_captions(captions)
        check_guidance("guidance", settings.guidance, self.caption_dropout)
        primer = self._primer(prime, prime_rows)
        sampling = Sampling(settings.temperature, settings.top_k, settings.top_p, settings.guidance)
        sampler = CandidateSampler(
            self._prior, self._reader, sampling, settings.seed, settings.batch_size, self._dtype
        )
        scorer = CandidateScorer(self._dvae, self._reranker, settings.batch_size, self._dtype)
        together = captions_per_batch(settings.candidates, settings.batch_size)
        prompts = prompts_for(captions)

        def rank(rows: slice) -> Iterator[list[Sample]]:
            drawn = sampler.draw(prompts[rows], settings.candidates, primer, advance)
            scored = scorer.score(captions[rows], drawn)
            for caption, codes, scores in zip(captions[rows], drawn, scored, strict=True):
                best = best_first(scores, settings.keep).tolist()
                images = self._images(codes[best], settings.batch_size)
                yield list(map(Sample, [caption] * len(best), images, scores[best].tolist()))

        starts = range(0, len(captions), together)
        return (samples for start in starts for samples in rank(slice(start, start + together)))

    def _images(self, codes: torch.Tensor, batch_size: int) -> list[Image.Image]:
        batches = (batch for batch in codes.split(batch_size) if len(batch))
        return [image for batch in batches for image in to_pil(self._dvae.decode(batch))]

    def _check_captions(self, captions: Sequence[str]) -> None:
        for caption in captions:
            if not isinstance(caption, str):
                raise TesseraError(f"a caption is a string, not {caption!r}.")
        length = self._reader.length
        if cut := self._reader(captions)[1]:
            warn(f"{cut} of {len(captions)} captions were cut to the prior's {length} tokens.")

    def _primer(self, image: ImageLike | None, rows: int | None) -> torch.Tensor | None:
        if image is None:
            if rows is not None:
                raise TesseraError("prime_rows is set, but there is no image to prime with.")
            return None
        rows = self.default_prime_rows if rows is None else rows
        if rows not in range(1, self.grid):
            raise TesseraError(
                f"prime_rows: must be from 1 to {self.grid - 1} of this model's {self.grid} rows "
                f"of codes, not {rows!r}."
            )
        return torch.from_numpy(self.encode([image]))[:, : int(rows)].flatten(1)


def load(path: str | os.PathLike[str] = ".", device: str | torch.device | None = None) -> Model:
    """Load a folder written by `tessera export`, or a trained project.

    `device` is `auto` (the default), `cpu`, `cuda` or `mps`, or one of several, such as `cuda:1`.
    """
    return Model(find_model(Path(path).expanduser()), _device(str(device or "auto")))


def _device(name: str) -> torch.device:
    kind, _, number = name.partition(":")
    device = resolve_device(kind) if kind in DEVICE_NAMES else None
    if device is None or (number and not number.isdecimal()):
        raise TesseraError(f"device: {name!r} is none of {', '.join(DEVICE_NAMES)} or cuda:N.")
    if number and int(number) >= (count := gpu_count(device) or 1):
        raise TesseraError(f"device: {name!r} cannot be used. The last here is {kind}:{count - 1}.")
    return torch.device("cuda", int(number)) if number and is_cuda(device) else device
