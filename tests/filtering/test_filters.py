import pytest

from pipeline.config.filter_pairs import FilterPairsParams
from pipeline.filtering.filters import Filters
from pipeline.filtering.language import foreign_language
from pipeline.sources.base import InMemory, Item
from pipeline.sources.generated.demo import Demo
from tests.sources.files import encoded, photo, picture

CAPTIONS = {
    "kept": [
        *("A dog in May 2014", "stock photo of a red fox in snow", "Photo: a fox in the snow"),
        *("a red fox photographed on 3 March 2014 in deep snow", "red car", "blue jay"),
        *("Golden Gate Bridge", "crème brûlée on a plate", "Sunset over Rio de Janeiro"),
        *("A DOG ON A SOFA", "a sign that says 東京 in neon", "a 1967 Ford Mustang"),
        *("a march on the capital in May", "a stock of firewood", "photo by the lake"),
        *("Two children fly a kite on the beach. Photo by Ana Silva", "Christmas dinner 2019"),
    ],
    "short_caption": ["a", "ok", "NA", "dog", "12 34", "?! ...", "🙂 🙂 🙂"],
    "not_english": [
        *("ein roter Hund", "un chat noir", "perro grande", "een rode auto", "kırmızı araba"),
        *("Ein Mann fährt mit dem Fahrrad durch die Stadt.", "Собака на траве", "草地上的一只狗"),
        *("Une femme lit un livre dans le parc", "mbwa mkubwa anakimbia shambani"),
    ],
    "boilerplate": [
        *("Photo: John Smith", "Source: Wikimedia Commons", "Photographed in 2014"),
        *("Photographed on 3rd March 2014", "photographed on 2014-03-03", "Taken on 03/04/14"),
        *("Photographed on March 3, 2014 at 10:15 pm", "photo taken on Monday, 3 Mar. 2014"),
        *("Photographed on the third of March 2014", "taken 3.3.2014", "IMG_0042.JPG", "DSC01234"),
        *("PXL_20210101_123456789.jpg", "https://example.com/a?b=c", "www.example.com"),
        *("Stock photo", "© 2014 Getty Images", "Photo by Ana de Sousa", "All rights reserved"),
        *("Screenshot 2020-01-02 at 10.11.12", "OLYMPUS DIGITAL CAMERA", "Image: Shutterstock"),
        *("Royalty-free stock image", "Photo credit: John Smith / Reuters", "photo by john smith"),
        *("Photo taken in June 2009", "Uploaded on Tuesday 5 January 2010", "Copyright 2012 Acme"),
    ],
    "too_large": ["a dog " * 2000],
}


def filters(**params):
    return Filters(FilterPairsParams(**{"language": "cld3+wordfreq"} | params), 32)


@pytest.mark.parametrize("verdict", CAPTIONS)
def test_captions(verdict):
    verdicts = {caption: filters().caption(caption).verdict for caption in CAPTIONS[verdict]}
    assert verdicts == dict.fromkeys(CAPTIONS[verdict], verdict)


@pytest.mark.parametrize(
    ("caption", "change", "verdict"),
    [
        ("dog", {"min_words": 1}, "kept"),
        ("un chat noir", {"language": "any"}, "kept"),
        ("blue jay", {"language": "cld3"}, "not_english"),
        ("Photographed on 3rd March 2014", {"max_boilerplate": 1}, "kept"),
        ("stock photo", {"boilerplate_phrases": []}, "kept"),
        ("buy it now (sale)", {"boilerplate_phrases": ["buy it now (sale)"]}, "boilerplate"),
    ],
)
def test_each_filter_follows_its_param(caption, change, verdict):
    assert (
        filters().caption(caption).verdict != verdict == filters(**change).caption(caption).verdict
    )


def test_few_of_the_demos_names_are_called_foreign():
    names = {item.captions[0] for item in Demo(32)}
    assert sum(bool(foreign_language(n, "cld3+wordfreq")) for n in names) <= 0.03 * len(names)


@pytest.mark.parametrize(
    ("size", "verdict"),
    [((80, 40), "kept"), ((40, 80), "kept"), ((81, 40), "aspect_ratio"), ((40, 81), "aspect_ratio")]
    + [((32, 32), "kept"), ((31, 40), "too_small")],
)
def test_shapes(size, verdict):
    filtered = filters()(Item("a", ["a red car"], InMemory(photo(0, size))))
    assert (filtered.size, filtered.pairs[0].verdict) == (size, verdict)


def test_stored_images_leave_room_for_the_papers_augmentation():
    def stored(data):
        return Filters(FilterPairsParams(language="any"), 128)(
            Item("a", ["a red car"], InMemory(data))
        ).image

    assert stored(photo(0, (800, 400))).size == (384, 192)
    assert stored(encoded(picture(0, (150, 300)), "PNG")).size == (150, 300)
    assert stored(photo(0, (400, 300))) == photo(0, (400, 300))
