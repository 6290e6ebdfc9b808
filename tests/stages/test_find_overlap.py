import csv
import shutil

import pytest
from PIL import ImageOps

from pipeline.data.shards import Split
from pipeline.features import streams
from pipeline.overlap.calibration import zero_shot_warnings
from pipeline.overlap.store import read_overlap
from pipeline.training.matcher import MatcherTrainer
from tests.evaluation.photos import photo, write_folder
from tests.projects import edit_params, run_stage
from tests.sampling.outputs import results


def pairs_of(root, name):
    with (root / f"outputs/find_overlap/{name}.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "find_overlap.aligned": 0,
            "find_overlap.search": "faiss",
            "find_overlap.threshold": 0.999,
        },
        {"find_overlap.embedder": "timm/resnet18.a1_in1k", "find_overlap.feature_size": 16},
    ],
    ids=["aligned", "cosine", "pretrained"],
)
def test_mirrored_training_images_come_first_and_are_flagged(ready_for, smoke, tmp_path, changes):
    train = Split(smoke("filter_pairs") / "outputs/filter_pairs", "train")
    images = [*map(photo, range(3)), *(ImageOps.mirror(train[row].image()) for row in (5, 50))]
    given = {"planted": {"source": write_folder(tmp_path, images, captioned=True)}}
    root = ready_for("find_overlap", {"prepare_evaluation.sets": given} | changes)
    run_stage(root, "prepare_evaluation")
    assert run_stage(root, "find_overlap")["planted"] == {"overlap": 2, "share": 0.4}
    assert read_overlap(root / "outputs/find_overlap")["flagged"]["planted"] == [3, 4]
    pairs = pairs_of(root, "planted")
    assert {pair["image"]: pair["training_image"] for pair in pairs[:2]} == {
        "003.png": train[5].name,
        "004.png": train[50].name,
    }
    closeness = [float(pair["closeness"]) for pair in pairs]
    assert closeness == sorted(closeness, reverse=True)


@pytest.mark.slow
def test_it_repeats_and_a_new_threshold_trains_and_embeds_nothing(ready_for, smoke, monkeypatch):
    root = ready_for("find_overlap")
    run_stage(root, "find_overlap")
    assert results(root, "find_overlap") == results(smoke("find_overlap"), "find_overlap")
    tenth = float(pairs_of(root, "held_out")[9]["closeness"])
    edit_params(root, {"find_overlap.threshold": tenth})
    shutil.rmtree(root / "outputs/find_overlap")
    monkeypatch.delattr(MatcherTrainer, "loss")
    monkeypatch.delattr(streams, "split_batch")
    assert run_stage(root, "find_overlap")["held_out"]["overlap"] == 10


def test_an_added_set_that_was_mostly_trained_on_is_warned_of(ready_for, smoke, tmp_path, capsys):
    train = Split(smoke("filter_pairs") / "outputs/filter_pairs", "train")
    images = [photo(0), train[5].image(), train[50].image()]
    given = {"coco": {"source": write_folder(tmp_path, images, captioned=True)}}
    root = ready_for("find_overlap", {"prepare_evaluation.sets": given})
    run_stage(root, "prepare_evaluation")
    run_stage(root, "find_overlap")
    assert "coco: 2 of its 3 images match a training image" in capsys.readouterr().err
    assert zero_shot_warnings("coco", 2, 4) == zero_shot_warnings("held_out", 4, 4) == []
