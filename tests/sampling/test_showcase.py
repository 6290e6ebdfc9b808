import pytest

from pipeline.config.sample import SampleParams
from pipeline.sampling.showcase import showcase_captions


@pytest.mark.parametrize("count, added", [(0, []), (2, ["c", "b"]), (9, ["c", "b", "a"])])
def test_held_out_captions_follow_the_users_own_and_none_comes_twice(count, added):
    params = SampleParams(showcase=["own", "own"], showcase_held_out=count)
    assert showcase_captions(params, ["a", "b", "c", "own", "c"]) == ["own", "own", *added]
