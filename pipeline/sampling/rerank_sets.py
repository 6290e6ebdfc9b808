"""Score every stored candidate, and keep the best k of N (section 2.6)."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from pipeline.config.rerank import RerankParams
from pipeline.core import files
from pipeline.core.arrays import read_array, write_array
from pipeline.core.images import grid, to_pil
from pipeline.core.weights import read_description
from pipeline.models.clip.store import load_reranker
from pipeline.models.dvae.store import load_dvae
from pipeline.numerics.precision import resolve_precision
from pipeline.runner.stage import Stage
from pipeline.sampling import store
from pipeline.sampling.fingerprints import check_dvae
from pipeline.sampling.reranking import CandidateScorer, best_score_by_size
from pipeline.sampling.shards import scratch_path, unfinished_shards

SHEET_ROWS = 32


def rerank_sets(sampled: Path, dvae: Path, clip: Path, params: RerankParams, stage: Stage) -> None:
    sets = {name: store.Samples(sampled, name) for name in store.sampled_sets(sampled)}
    for name, samples in sets.items():
        check_dvae(f"the set {sampled / name}", samples.layout.dvae, dvae)
    device = stage.world.device
    dtype = resolve_precision(params.precision, device)
    scorer = CandidateScorer(
        load_dvae(dvae, device), load_reranker(clip, device), params.batch_size, dtype
    )
    layouts = {name: samples.layout for name, samples in sets.items()}
    scratch = stage.scratch(ignore=["rerank.keep"])
    for name, shard, path in unfinished_shards(layouts, scratch, stage.world, "reranking"):
        captions = layouts[name].captions[layouts[name].rows(shard)]
        write_array(path, scorer.score(captions, sets[name].shard(shard)))
    if not stage.world.is_main:
        return

    reranker = read_description(clip, "reranker")["fingerprint"]
    metrics: dict[str, Any] = {}
    sweep: list[dict[str, Any]] = []
    for name, samples in sets.items():
        scores = _joined_scores(scratch, samples)
        store.write_ranking(stage.output, name, scores, params.keep, reranker)
        if samples.captions:
            _write_sheet(samples, store.best_first(scores, params.keep), scorer, stage)
            sweep += [{"set": name, **row} for row in best_score_by_size(scores)]
            metrics[name] = {
                "mean_score": float(scores.mean()),
                "best_score": float(scores.max(axis=1).mean()),
                "captions_cut": scorer.reranker.tokenize(samples.captions)[1],
            }
    stage.write_metrics(metrics)
    stage.write_table("scores", sweep)


def _joined_scores(scratch: Path, samples: store.Samples) -> np.ndarray:
    scores = np.empty((len(samples.captions), samples.candidates), dtype=np.float32)
    for shard in range(samples.layout.shards):
        path = scratch_path(scratch, samples.name, shard)
        scores[samples.layout.rows(shard)] = read_array(path)
    return scores


def _write_sheet(
    samples: store.Samples, best: np.ndarray, scorer: CandidateScorer, stage: Stage
) -> None:
    """A row for each of the set's first captions, best on the left."""
    rows = [samples.codes(row)[kept.tolist()] for row, kept in enumerate(best[:SHEET_ROWS])]
    sheet = grid(to_pil(scorer.decode(torch.cat(rows))), best.shape[1])
    with files.atomic(stage.output / samples.name / "best.png") as partial:
        sheet.save(partial, "PNG")
    stage.tracker.log_image(samples.name, sheet)
