import pytest
from PIL import Image

from pipeline.overlap.listing import MatchedPair, MatchList, shown_ranks
from pipeline.report.pairs import pairs_page

NAME = '"><b>bold</b>.png'


@pytest.mark.parametrize("flagged", [0, 2, 5])
def test_the_line_falls_after_the_last_flagged_pair(page, flagged):
    images = (Image.new("RGB", (8, 8)),) * 2
    pairs = [MatchedPair(rank, 1 - rank / 10, (NAME, "b.png"), images) for rank in range(5)]
    page.set_content(pairs_page([MatchList("coco", 5, flagged, pairs)], 0.85, "key").decode())
    tags = page.locator(".cards > *").evaluate_all("all => all.map(one => one.tagName)")
    assert tags == ["FIGURE"] * flagged + ["DIV"] + ["FIGURE"] * (5 - flagged)
    assert page.get_by_alt_text(NAME).count() == 5


@pytest.mark.parametrize("flagged", [0, 8400, 40_000])
def test_a_large_set_shows_both_ends_and_every_pair_near_the_line(flagged):
    ranks = shown_ranks(40_000, flagged)
    assert len(ranks) <= 400
    assert {0, 39_999, *range(max(0, flagged - 100), min(40_000, flagged + 100))} <= set(ranks)
