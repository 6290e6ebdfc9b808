"""What the evaluation will need after days of training, looked for before any of it."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.config.evaluate import INCEPTION
from pipeline.config.find_overlap import CONTRASTIVE
from pipeline.config.prepare_evaluation import HELD_OUT
from pipeline.core.errors import TesseraError
from pipeline.features.pretrained import find_weights

if TYPE_CHECKING:
    from pipeline.config.schema import Params


def check_evaluation(params: "Params") -> None:
    evaluate, overlap = params.evaluate, params.find_overlap
    _check_sets(params)
    check_search(overlap.search, "find_overlap.search")
    if evaluate.features == INCEPTION and evaluate.feature_size is not None:
        raise TesseraError("evaluate.feature_size: Inception sees 299 pixels. Set it to null.")
    key, paths = "evaluate.weights", [Path(p).expanduser() for p in evaluate.statistics.values()]
    _check_features(evaluate.features, evaluate.weights, evaluate.feature_size, key, paths)
    if overlap.embedder != CONTRASTIVE:
        key = "find_overlap.weights"
        _check_features(overlap.embedder, overlap.weights, overlap.feature_size, key, [])
    _check_clips(params)


def _check_features(
    model: str, given: str | None, size: int | None, key: str, statistics: list[Path]
) -> None:
    find_weights(model, given, key)
    if given is not None or statistics:  # a download is the right file; a given one may be any
        import torch

        from pipeline.features.extractors import load_extractor
        from pipeline.features.frechet import read_statistics

        extractor = load_extractor(model, given, size, cpu := torch.device("cpu"), key)
        for path in statistics:
            dimensions = extractor(torch.zeros(1, 3, 32, 32)).shape[1]
            read_statistics(path, cpu, extractor.name, dimensions)


def check_search(search: str, key: str) -> None:
    if search == "faiss" and importlib.util.find_spec("faiss") is None:
        raise TesseraError(f"{key}: FAISS is not installed. Run `pip install faiss-cpu`.")


def _check_clips(params: "Params") -> None:
    """Only open_clip knows where its weights are, so these two cost its import."""
    if params.train_clip.pretrained is not None:
        from pipeline.models.clip.pretrained import load_pretrained

        load_pretrained(params.train_clip.model, params.train_clip.pretrained)
    if params.evaluate.clip is not None:
        from pipeline.evaluation.clip_score import load_clip

        load_clip(params.evaluate.clip, "evaluate.clip")


def _check_sets(params: "Params") -> None:
    known = [HELD_OUT, *params.prepare_evaluation.sets]
    named = {f"baselines.{name}.set": b.set for name, b in params.evaluate.baselines.items()}
    named |= {f"statistics.{name}": name for name in params.evaluate.statistics}
    for key, name in named.items():
        if name not in known:
            raise TesseraError(
                f"evaluate.{key}: there is no set `{name}`. Name one of {', '.join(known)}, "
                "or add it to prepare_evaluation.sets."
            )
    for name, path in params.evaluate.statistics.items():
        if not Path(path).expanduser().is_file():
            raise TesseraError(f"evaluate.statistics.{name}: there is no file {path}.")
        if 0 not in params.evaluate.blur_radii:
            raise TesseraError(
                f"evaluate.statistics.{name} describes sharp images. Add 0 to evaluate.blur_radii."
            )
