import numpy as np
import pytest

from pipeline.core.errors import TesseraError
from pipeline.data import evaluation_sets as sets
from pipeline.data.augment import centre_crop
from pipeline.data.shards import Split
from pipeline.evaluation.reference_images import draw_captions
from tests.evaluation.photos import photo, write_folder
from tests.projects import run_stage


def test_the_held_out_set_is_test_images_with_their_own_captions(smoke):
    outputs = smoke("prepare_evaluation") / "outputs"
    held_out = sets.EvaluationSet(outputs / "prepare_evaluation", "held_out")
    test = {record.name: record for record in Split(outputs / "filter_pairs", "test")}
    assert (len(set(held_out.names)), len(held_out.captions)) == (24, 12)
    for caption, row in zip(held_out.captions, held_out.caption_images, strict=True):
        record = test[held_out.names[row]]
        assert caption in record.captions
        expected = np.asarray(centre_crop(record.image(), 16)).transpose(2, 0, 1)
        assert (held_out.pixels([row])[0] == expected).all()


def test_named_sets_are_unfiltered_and_skip_only_what_cannot_be_read(
    ready_for, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(sets, "SHARD_IMAGES", 2)
    images = [photo(seed, (200, 40)) for seed in range(5)]
    source = write_folder(tmp_path / "wide", images, captioned=True)
    (tmp_path / "wide/broken.jpg").write_text("not an image")
    given = {
        "coco": {"source": source, "captions": 7},
        "cub": {"source": source, "captions": None, "unique_captions": True},
    }
    root = ready_for("prepare_evaluation", {"prepare_evaluation.sets": given})
    metrics = run_stage(root, "prepare_evaluation")
    assert metrics["coco"] == {"images": 5, "captions": 7}
    assert metrics["cub"] == {"images": 5, "captions": 6}
    assert "broken.jpg" in capsys.readouterr().err
    stored = sets.EvaluationSet(root / "outputs/prepare_evaluation", "coco").pixels([4, 0])
    assert (stored[0].transpose(1, 2, 0) == np.asarray(centre_crop(images[4], 16))).all()


def test_a_set_without_captions_names_its_key(ready_for, tmp_path):
    given = {"bare": {"source": write_folder(tmp_path, map(photo, range(3)))}}
    root = ready_for("prepare_evaluation", {"prepare_evaluation.sets": given})
    with pytest.raises(TesseraError, match="0 captions.*prepare_evaluation.sets.bare.source"):
        run_stage(root, "prepare_evaluation")


def test_captions_are_drawn_by_the_seed_without_replacement():
    pairs = [(number // 5, str(number)) for number in range(100)]

    def drawn(count, seed):
        return draw_captions(pairs, count, False, np.random.default_rng(seed))

    assert drawn(30, 0) == drawn(None, 0)[:30] != drawn(30, 1)
    assert sorted(drawn(1000, 0)) == sorted(pairs)
