import pytest
import torch

from pipeline.core.errors import TesseraError
from pipeline.core.files import read_json, write_json
from pipeline.data.bpe import Bpe
from pipeline.data.evaluation_sets import EvaluationSet
from pipeline.distributed import tensor_parallel
from pipeline.sampling import store
from pipeline.sampling.candidates import CandidateSampler
from tests.projects import run_stage
from tests.sampling.outputs import results, run_on_ranks


def codes_of(root, name="showcase"):
    samples = store.Samples(root / "outputs/sample", name)
    return torch.stack([samples.codes(row) for row in range(len(samples.captions))])


def test_draws_n_candidates_for_every_caption_of_every_set(smoke):
    root = smoke("sample")
    output, metrics = root / "outputs/sample", read_json(root / "metrics/sample.json")
    captions = {name: store.Samples(output, name).captions for name in store.sampled_sets(output)}
    assert captions == {
        "held_out": EvaluationSet(root / "outputs/prepare_evaluation", "held_out").captions,
        "showcase": ["red heart", "blue circle", "grinning face"],
        "composition": ["green heart", "purple circle"],
    }
    codes = codes_of(root, "held_out")
    assert codes.shape == (12, 4, 4, 4) and 0 <= codes.min() < codes.max() < 32
    assert len(codes.flatten(0, 1).unique(dim=0)) > 40
    assert metrics["held_out"]["images"] == 48


@pytest.mark.slow
def test_an_image_depends_on_its_seed_caption_and_index_alone(smoke, ready_for):
    heart, _, face = codes_of(smoke("sample"))
    showcase = ["grinning face", "", "word " * 500, "red heart", "red heart"]
    root = ready_for("sample", {"sample": {"candidates": 7, "batch_size": 3, "showcase": showcase}})
    assert run_stage(root, "sample")["showcase"]["captions_cut"] == 1
    codes = codes_of(root)[:, :4]
    assert torch.equal(codes[0], face) and torch.equal(codes[3], heart)
    assert not torch.equal(codes[4], heart)


@pytest.mark.parametrize(
    "change",
    [{"seed": 1}]
    + [
        {"sample": c} for c in ({"temperature": 0.5}, {"top_k": 3}, {"top_p": 0.5}, {"guidance": 9})
    ],
    ids=str,
)
def test_each_setting_changes_the_draw(smoke, ready_for, change):
    root = ready_for("sample", change)
    run_stage(root, "sample")
    assert not torch.equal(codes_of(root, "held_out"), codes_of(smoke("sample"), "held_out"))


def test_a_crash_keeps_finished_shards(smoke, ready_for, monkeypatch):
    root, draw, drawn = ready_for("sample"), CandidateSampler.draw, []

    def crashing_once(sampler, prompts, candidates):
        drawn.append(prompts)
        return 1 / 0 if len(drawn) == 3 else draw(sampler, prompts, candidates)

    monkeypatch.setattr(CandidateSampler, "draw", crashing_once)
    with pytest.raises(ZeroDivisionError):
        run_stage(root, "sample")
    run_stage(root, "sample")
    assert len(drawn) == 5 and drawn[3] == drawn[2]
    assert results(root, "sample") == results(smoke("sample"), "sample")
    assert not list(root.glob("checkpoints/sample/*/*"))


@pytest.mark.slow
def test_three_ranks_write_the_bytes_that_one_does(smoke, ready_for):
    root = ready_for("sample")
    run_on_ranks(root, "sample", 3)
    assert results(root, "sample") == results(smoke("sample"), "sample")


def make_every_prior_too_large():
    tensor_parallel._is_too_large = lambda *_: True
    tensor_parallel.load_prior = None


@pytest.mark.slow
def test_two_ranks_that_each_hold_half_the_prior_write_the_same_bytes(smoke, ready_for):
    root = ready_for("sample")
    run_on_ranks(root, "sample", 2, make_every_prior_too_large)
    assert results(root, "sample") == results(smoke("sample"), "sample")


def test_another_bpe_is_refused_with_both_fingerprints(ready_for):
    root, other = ready_for("sample"), Bpe([(b"a", b"b")])
    wanted = Bpe.load(root / "outputs/train_bpe/model").fingerprint
    other.save(root / "outputs/train_bpe/model")
    with pytest.raises(TesseraError, match=f"{wanted}.*{other.fingerprint}"):
        run_stage(root, "sample")


def test_guidance_needs_a_prior_that_saw_empty_captions(ready_for):
    root = ready_for("sample", {"sample.guidance": 2})
    description = root / "outputs/train_prior/model/model.json"
    write_json(description, read_json(description) | {"caption_dropout": 0})
    with pytest.raises(TesseraError, match="sample.guidance is 2.*train_prior.caption_dropout"):
        run_stage(root, "sample")
