import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.overlap import EDITS
from pipeline.evaluation import folders
from pipeline.evaluation.scores import SCORES, Score
from pipeline.features.pretrained import find_weights
from tessera.cli import main
from tessera.commands import score as command
from tests.evaluation.photos import noisy, photo, write_folder
from tests.projects import make_project

PHOTOS = [photo(seed, (48, 48)) for seed in range(50)]


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    """In a project, whose extractor is quick. `real` is a folder there."""
    monkeypatch.chdir(make_project(tmp_path))
    Path("stages").mkdir()
    write_folder(Path("real"), PHOTOS)

    def run(*words):
        capsys.readouterr()
        main(["score", *words, "--json"])
        return json.loads(capsys.readouterr().out)

    return run


def test_a_set_against_itself_scores_zero_at_every_radius(score):
    result = score("real", "--reference", "real", "--blur", "0", "1.5", "--blur", "2")
    assert result["features"] == "resnet18_a1_in1k_32px"
    assert result["fid"] == {"0": 0, "1.5": 0, "2": 0}
    assert len(set(result["is"].values())) == 3
    assert result["overlap"] is result["fid_without_overlap"] is None


def test_a_batch_and_a_folder_with_a_grid_hold_the_same_images(score):
    np.savez("batch.npz", np.stack(PHOTOS))
    PHOTOS[0].resize((192, 48)).save("real/grid.png")
    result = score("batch.npz", "--reference", "real", "--device", "cpu")
    assert result["images"] == {"generated": 50, "reference": 50}
    assert result["fid"]["0"] == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_fifty_images_give_a_finite_fid_that_rises_with_noise_and_a_warning(score):
    distances = []
    for deviation in (5, 20, 60):
        images = [noisy(image, deviation, seed) for seed, image in enumerate(PHOTOS)]
        result = score(write_folder(Path("noisy"), images), "--reference", "real")
        distances.append(result["fid"]["0"])
    assert 0 < distances[0] < distances[1] < distances[2] < np.inf
    assert "50 images are too few for 512 features" in result["warnings"][0]


def test_saved_statistics_stand_in_for_their_images(score):
    other = write_folder(Path("other"), [photo(seed) for seed in range(60, 70)])
    direct = score("real", "--reference", other, "--save-statistics", "real.npz")
    assert "`--size 48` treats both alike" in direct["warnings"][1]
    stored = score(other, "--reference", "real.npz", "--bootstrap", "5")
    assert stored["fid"] == pytest.approx(direct["fid"], rel=1e-6)
    assert stored["fid_low"]["0"] < stored["fid"]["0"] < stored["fid_high"]["0"]


@pytest.mark.slow
def test_planted_copies_are_found_and_other_pictures_are_not(score, monkeypatch):
    monkeypatch.setitem(command.MATCHER, "planted_copies", 60)
    monkeypatch.setitem(command.MATCHER, "aligned", 16)
    training, rng = [photo(seed, (200, 150)) for seed in range(100, 130)], np.random.default_rng(0)
    write_folder(Path("train"), training)
    write_folder(Path("mixed/copies"), [EDITS[n % 6](im, rng) for n, im in enumerate(training)])
    write_folder(Path("mixed/others"), PHOTOS[:20])
    write_folder(Path("made"), [*PHOTOS[20:25], training[0]])
    flags = ["--train", "train", "--matcher-steps", "60", "--pairs", "pairs.html"]
    result = score("made", "--reference", "mixed", *flags)
    copies = [f"copies/{number:03d}.png" for number in range(30)]
    missed = set(copies) - set(result["overlap"])
    assert set(result["overlap"]) <= set(copies)
    assert len(missed) <= 1 and missed <= set(copies[5::6])  # those had every edit at once
    assert result["copies"] == ["005.png"]
    assert Path("pairs.html").read_text().count("<figure>") == 56
    for name in result["overlap"]:
        Path("mixed", name).unlink()
    assert result["fid_without_overlap"] == score("made", "--reference", "mixed")["fid"]


@pytest.mark.slow
def test_captions_give_a_clip_score(score, smoke, monkeypatch):
    from pipeline.core.images import to_tensor
    from pipeline.models.clip.store import load_reranker

    judge = load_reranker(smoke("train_clip") / "outputs/train_clip/model", "cpu")
    monkeypatch.setattr(folders, "load_clip", lambda *_: judge)
    write_folder(Path("real"), PHOTOS[:9], captioned=True)
    result = score("real", "--reference", "real", "--clip", "ViT-B-32", "openai")
    texts = judge.embed_texts([f"heap {number} of discs" for number in range(9)])
    cosines = (judge.embed_images(to_tensor(PHOTOS[:9])) * texts).sum(1)
    assert result["clip"] == "ViT_B_32_openai"
    assert result["clip_score"] == pytest.approx(100 * float(cosines.clamp(min=0).mean()), abs=1e-3)


def test_outside_a_project_it_prints_a_table_and_names_a_damaged_file(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    write_folder(Path("few"), PHOTOS[:2])
    Path("few/broken.jpg").write_text("not an image")
    main(["score", "few", "--reference", "few"])
    printed = capsys.readouterr()
    assert printed.out.startswith("2 images against 2, by resnet18_a1_in1k\nblur  fid")
    assert "broken.jpg" in printed.err
    assert "cannot be compared with published ones" in printed.err
    weights = str(find_weights("timm/resnet18.a1_in1k", None, "key"))
    main(["score", "few", "--reference", "few", "--weights", weights])
    assert "by resnet18_a1_in1k_" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent --reference real", "GENERATED: there is no source absent"),
        ("real --reference real --train absent", "--train: there is no source absent"),
        ("real --reference absent.npz", "--reference: there is no file"),
        ("real --reference real.npz --blur 1", "Leave --blur out"),
        ("real --reference real --blur -1", "--blur: must be greater than or equal to 0"),
        ("real --reference real --blur nan", "--blur: must be a finite number"),
        ("real --reference real --size 0", "--size: must be between"),
        ("real --reference real --features vgg", "--features: must be `inception` or a timm"),
        ("real --reference real --weights absent.pth", "--weights: there is no file"),
        ("real --reference real --threshold 0.5", "Add --train"),
        ("real --reference real --train real --pairs real", "--pairs: real is a folder"),
        ("real/000.png --reference real", "has 1 readable images, and needs 2"),
        ("stages --reference real", "stages has 0 readable images"),
    ],
)
def test_mistakes_are_named(score, words, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        score(*words.split())


def test_a_new_entry_in_the_list_of_scores_is_computed_at_every_radius(score):
    SCORES.append(Score("count", "Count", "higher", "images", lambda features, *_: len(features)))
    try:
        assert score("real", "--reference", "real", "--blur", "0", "1")["count"] == {
            "0": 50,
            "1": 50,
        }
    finally:
        SCORES.pop()
