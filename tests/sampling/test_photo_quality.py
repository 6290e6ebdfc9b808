"""The photo benchmark's judge of colour, and its split of a source."""

import pytest
from PIL import Image

from benchmarks.photo_colours import agreed_colour, subject_colour
from benchmarks.photo_quality import set_aside
from pipeline.core.errors import TesseraError
from tests.projects import profile_params


@pytest.mark.parametrize("colour", ["red", "orange", "yellow", "pink", "purple", "white"])
def test_a_small_subject_among_leaves_is_named_as_css_names_it(colour):
    image = Image.new("RGB", (64, 64), "crimson")
    image.paste("forestgreen", (16, 16, 48, 48))
    assert subject_colour(image) is None
    image.paste({"purple": "rebeccapurple"}.get(colour, colour), (26, 26, 38, 38))
    assert subject_colour(image) == colour


def test_captions_must_agree_on_a_colour():
    assert agreed_colour(["a Red and white rose"] * 4 + ["a tapered petal"]) == "red"
    assert agreed_colour(["red", "red", "pink"]) is None


def test_no_photo_is_both_set_aside_and_trained_on(tmp_path):
    (tmp_path / "source").mkdir()
    for number in range(10):
        Image.new("RGB", (8, 8), (number, 0, 0)).save(tmp_path / f"source/{number}.png")
        (tmp_path / f"source/{number}.txt").write_text(f"photo {number}\nagain")
    counts = set_aside(str(tmp_path / "source"), tmp_path / "split", 3)
    assert counts == {"judge": 3, "rest": 7, "unreadable": 0}
    found = {
        Image.open(path).getpixel((0, 0))[0]: path.with_suffix(".txt").read_text()
        for path in tmp_path.glob("split/*/*.png")
    }
    assert found == {number: f"photo {number}\nagain\n" for number in range(10)}
    with pytest.raises(TesseraError, match="not empty"):
        set_aside(str(tmp_path / "source"), tmp_path / "split", 3)


def test_the_profile_keeps_the_judge_out_of_its_losses_and_its_reranker():
    params = profile_params("photos")
    assert "dinov2" not in params.train_dvae.loss_features
    assert params.train_clip.pretrained is None and params.train_dvae.hand_on == "last"
    assert params.train_prior.hand_on == "best" and not params.sample.showcase
