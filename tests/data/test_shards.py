import pytest

from pipeline.data.shards import SPLITS, Split


@pytest.mark.parametrize("name", SPLITS)
def test_the_captions_in_the_table_are_those_in_the_shards(smoke, name):
    split = Split(smoke("filter_pairs") / "outputs/filter_pairs", name)
    assert list(split.captions()) == [image.captions for image in split] != []
