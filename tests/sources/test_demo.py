import re
from unittest.mock import patch

import emoji
import numpy as np
import pyarrow.parquet as pq
import pytest
from PIL import Image, ImageDraw

from pipeline.data.shards import SPLITS, VERDICTS_FILE
from pipeline.sources.generated.colours import main_colour
from pipeline.sources.generated.demo import Demo
from tests.projects import run_stage

COLOURS = ("red", "orange", "yellow", "green", "blue", "purple", "brown")
FOOD = {symbol: emoji.EMOJI_DATA[symbol] for symbol in map(chr, range(0x1F345, 0x1F370))}


@pytest.fixture(scope="module")
def items():
    return list(Demo(48, colour_captions=True))


@pytest.mark.parametrize("colour", COLOURS)
def test_colours_are_named_as_unicode_names_the_artists_squares(items, colour):
    squares = [item for item in items if item.captions == [f"{colour} square"]]
    assert [main_colour(item.image()) for item in squares] == [colour, colour]


def test_a_blank_grey_or_two_coloured_drawing_has_no_main_colour():
    halves = Image.new("RGB", (10, 10), "red")
    ImageDraw.Draw(halves).rectangle((5, 0, 9, 9), "blue")
    images = [halves, Image.new("RGB", (10, 10), "white"), Image.new("RGB", (10, 10), "grey")]
    assert [main_colour(image) for image in images] == [None] * 3


def test_colour_captions_never_add_a_pair_that_could_be_held_out(items):
    def added(word):
        return [c for item in items if word in item.captions[0] for c in item.more_captions()]

    assert "green broccoli" in added("broccoli")
    assert added("heart") == added("circle") == added("square") == added("skin tone") == []
    assert not any(item.more_captions() for item in Demo(48))


def test_a_recoloured_copy_has_the_colour_that_its_caption_names_and_the_same_outline():
    copies = [item for item in Demo(48, copies=7) if item.copy_of]
    assert not any(re.search("heart|circle|square", item.captions[0]) for item in copies)
    pears = [item for item in copies if item.copy_of.captions == ["pear"]]
    assert sorted(item.captions[0] for item in pears) == sorted([f"{c} pear" for c in COLOURS] * 2)
    for item in pears:
        assert f"{main_colour(item.image())} pear" == item.captions[0]
        blank, original = (np.asarray(i.image()).min(-1) == 255 for i in (item, item.copy_of))
        assert (blank == original).mean() > 0.98


@pytest.mark.slow
def test_copies_are_made_of_training_images_only_and_leave_the_other_splits_alone(ready_for):
    names = []
    for copies in (0, 2):
        changes = {"max_images": None, "demo_recoloured_copies": copies, "hold_out": ["pear"]}
        root = ready_for("filter_pairs", {"filter_pairs": changes})
        with patch("emoji.EMOJI_DATA", FOOD):
            run_stage(root, "filter_pairs")
        rows = pq.read_table(root / "outputs/filter_pairs" / VERDICTS_FILE).to_pylist()
        names.append({s: {row["image"] for row in rows if row["split"] == s} for s in SPLITS})
    plain, recoloured = names
    assert (recoloured["val"], recoloured["test"]) == (plain["val"], plain["test"])
    added = recoloured["train"] - plain["train"]
    assert len(added) > 20 and {name.split("#")[0] for name in added} <= plain["train"]
