"""Quick tests of single stages. Run them with `pytest`, and add your own.

conftest.py explains the fixtures. If you add a key that has no default, give it a value in
profiles/smoke.yaml too.
"""

import math

from pipeline.core.files import read_json
from pipeline.data.shards import Split
from pipeline.sampling.store import Samples
from tests.projects import profile_params


def test_no_image_is_both_trained_and_tested_on(smoke):
    output = smoke("filter_pairs") / "outputs/filter_pairs"
    train, test = (
        {record.image().tobytes() for record in Split(output, split)} for split in ("train", "test")
    )
    assert train and test and not train & test


def test_the_bpe_has_the_size_that_params_ask_for(ready_for, run_stage):
    root = ready_for("train_bpe", {"train_bpe.vocabulary_size": 300})
    assert run_stage(root, "train_bpe")["vocabulary_size"] == 300


def test_the_dvae_reconstructs_better_than_after_one_step(smoke, ready_for, run_stage):
    trained = read_json(smoke("train_dvae") / "metrics/train_dvae.json")
    untrained = run_stage(ready_for("train_dvae", {"train_dvae.steps": 1}), "train_dvae")
    assert trained["psnr"] > untrained["psnr"] + 1


def test_the_prior_predicts_codes_better_than_chance(smoke):
    metrics = read_json(smoke("train_prior") / "metrics/train_prior.json")
    chance = math.log(profile_params("smoke").train_dvae.codes)
    assert metrics["val_image_loss"] < chance - 0.1


def test_with_top_k_of_one_a_captions_candidates_are_all_the_same(ready_for, run_stage):
    root = ready_for("sample", {"sample.top_k": 1, "sample.candidates": 3})
    run_stage(root, "sample")
    first, second, third = Samples(root / "outputs/sample", "showcase").codes(0).tolist()
    assert first == second == third
