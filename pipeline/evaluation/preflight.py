"""What the evaluation will need after days of training, looked for before any of it."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.config.evaluate import INCEPTION
from pipeline.config.find_overlap import CONTRASTIVE
from pipeline.config.prepare_evaluation import HELD_OUT
from pipeline.errors import TesseraError
from pipeline.evaluation.pretrained import find_weights

if TYPE_CHECKING:
    from pipeline.config.schema import Params


def check_evaluation(params: "Params") -> None:
    evaluate, overlap = params.evaluate, params.find_overlap
    _check_sets(params)
    if overlap.search == "faiss" and importlib.util.find_spec("faiss") is None:
        raise TesseraError(
            "find_overlap.search: FAISS is not installed. Run `pip install faiss-cpu`, "
            "or set it to exact."
        )
    if evaluate.features == INCEPTION and evaluate.feature_size is not None:
        raise TesseraError("evaluate.feature_size: Inception sees 299 pixels. Set it to null.")
    find_weights(evaluate.features, evaluate.weights, "evaluate.weights")
    if overlap.embedder != CONTRASTIVE:
        find_weights(overlap.embedder, overlap.weights, "find_overlap.weights")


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
