import pytest

from pipeline.core.errors import TesseraError
from pipeline.core.files import read_json
from pipeline.data.bpe import Bpe
from pipeline.data.shards import Split
from tests.projects import edit_params, run_stage
from tests.sampling.outputs import results

MODEL = "outputs/train_bpe/model"


def test_learns_the_training_captions_and_repeats_itself(smoke, ready_for):
    root = ready_for("train_bpe")
    metrics, bpe = run_stage(root, "train_bpe"), Bpe.load(root / MODEL)
    captions = [
        c for group in Split(root / "outputs/filter_pairs", "train").captions() for c in group
    ]
    lengths = [len(bpe.encode(caption)) for caption in captions]
    assert metrics["vocabulary_size"] == bpe.vocabulary_size == 384
    assert metrics["tokens_max"] == max(lengths)
    assert metrics["tokens_mean"] == pytest.approx(sum(lengths) / len(lengths), rel=1e-5)
    assert len(bpe.encode("Skin Tone")) == 2
    assert results(root, "train_bpe") == results(smoke("train_bpe"), "train_bpe")


def test_start_from_keeps_an_earlier_vocabulary(smoke, ready_for):
    earlier = smoke("train_bpe")
    root = ready_for("train_bpe", {"train_bpe": {"start_from": str(earlier), "min_count": 50}})
    run_stage(root, "train_bpe")
    assert read_json(root / MODEL / "bpe.json") == read_json(earlier / MODEL / "bpe.json")
    edit_params(root, {"train_bpe.start_from": "nowhere"})
    with pytest.raises(TesseraError, match="train_bpe.start_from: there is no BPE in nowhere"):
        run_stage(root, "train_bpe")
