import pytest
from PIL import Image, ImageDraw

from pipeline.data.sources.colour_names import main_colour
from pipeline.data.sources.demo import Demo

COLOURS = ("red", "orange", "yellow", "green", "blue", "purple", "brown")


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
