import csv
import shutil

import pytest
import torch

from pipeline.core.errors import TesseraError
from pipeline.core.images import to_tensor
from pipeline.core.weights import load_tensors
from pipeline.data.augment import centre_crop
from pipeline.data.bpe import Bpe
from pipeline.data.shards import Split
from pipeline.models.clip.store import load_reranker
from pipeline.training.clip import ClipTrainer
from tests.models.clip.tiny import tiny_open_clip
from tests.projects import edit_params, run_stage
from tests.sampling.outputs import results, run_on_ranks

MODEL = "outputs/train_clip/model"


def losses(root):
    with (root / "metrics/train_clip_curve.csv").open() as file:
        return [float(row["loss"]) for row in csv.DictReader(file)]


def test_learns_and_reports_the_saved_models_test_recall(ready_for):
    longer = {"steps": 80, "decay_steps": 80, "validate_every": 80, "checkpoint_every": 80}
    root = ready_for("train_clip", {"train_clip": longer | {"validation_images": 1000}})
    metrics = run_stage(root, "train_clip")
    assert losses(root)[-1] < 0.8 * losses(root)[0]

    reranker = load_reranker(root / MODEL, torch.device("cpu"))
    records = list(Split(root / "outputs/filter_pairs", "test"))
    captions = [record.captions[0] for record in records]
    images = reranker.embed_images(to_tensor([centre_crop(r.image(), 16) for r in records]))
    best = (reranker.embed_texts(captions) @ images.T).argmax(1)
    found = sum(captions[index] == caption for index, caption in zip(best, captions, strict=True))
    assert metrics["images"] == len(records)
    assert metrics["recall_at_1"] == pytest.approx(found / len(records), abs=1e-5)


def test_a_crash_resumes_bit_for_bit(smoke, ready_for, monkeypatch, capsys):
    root, update = ready_for("train_clip"), ClipTrainer.update
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ClipTrainer, "update", lambda t, b, s: update(t, b, s) if s < 17 else 1 / 0)
        run_stage(root, "train_clip")
    run_stage(root, "train_clip")
    assert "Resuming from step 10" in capsys.readouterr().out
    assert results(root, "train_clip") == results(smoke("train_clip"), "train_clip")


@pytest.mark.slow
def test_two_ranks_contrast_the_whole_batch_as_one_does(smoke, ready_for):
    root = ready_for("train_clip")
    run_on_ranks(root, "train_clip", 2)
    assert losses(root) == pytest.approx(losses(smoke("train_clip")), abs=1e-4)
    together, alone = (load_tensors(folder / MODEL, "reranker") for folder in (root, smoke()))
    torch.testing.assert_close(together, alone, atol=1e-3, rtol=0)


def test_training_goes_on_from_given_weights_that_fit(smoke, ready_for):
    earlier = smoke("train_clip")
    root = ready_for("train_clip", {"seed": 1, "train_clip": {"start_from": "old", "steps": 1}})
    shutil.copytree(earlier / MODEL, root / "old/reranker")
    run_stage(root, "train_clip")
    now, before = (load_tensors(folder / MODEL, "reranker") for folder in (root, earlier))
    assert 0 < max((now[name] - before[name]).abs().max() for name in now) < 0.005

    edit_params(root, {"train_clip.width": 64})
    with pytest.raises(TesseraError, match="width is 32 there and 64 here"):
        run_stage(root, "train_clip")
    Bpe([]).save(root / "outputs/train_bpe/model")
    with pytest.raises(TesseraError, match="Set train_bpe.start_from to the same model"):
        run_stage(root, "train_clip")


def test_a_pretrained_model_is_stored_untrained(ready_for, tmp_path):
    name, weights, original = tiny_open_clip(tmp_path)
    root = ready_for("train_clip", {"train_clip": {"model": name, "pretrained": str(weights)}})
    assert run_stage(root, "train_clip")["images"] == 32
    stored = load_reranker(root / MODEL, torch.device("cpu"))
    torch.testing.assert_close(stored.clip.state_dict(), original.state_dict(), atol=0, rtol=0)
    assert stored.bpe is None
