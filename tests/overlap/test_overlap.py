import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from PIL import Image

from pipeline.config.find_overlap import FindOverlapParams
from pipeline.core.files import files_under
from pipeline.core.images import to_tensor
from pipeline.core.world import World
from pipeline.data.augment import centre_crop
from pipeline.features.extraction import extract, publish
from pipeline.features.streams import ImageBatch, row_chunks
from pipeline.overlap import planting, search
from pipeline.overlap.alignment import aligned_correlation, details
from pipeline.overlap.calibration import calibrate, choose_threshold
from pipeline.overlap.matcher import Matcher, thumbnails
from pipeline.overlap.nearest import VIEWS, OverlapSearch, index_features
from pipeline.training.matcher import make_pool, train_briefly
from tests.evaluation.photos import photo


def squares(images):
    return to_tensor([centre_crop(image, 32) for image in images])


def stored(folder, rows, functions):
    chunks = row_chunks(len(rows), lambda part: ImageBatch(rows[part.start : part.stop]), 50, 130)
    return extract(chunks, functions, folder, World(), "test")


@pytest.fixture(scope="module")
def vectors(tmp_path_factory):
    """An index, and queries of three views, of which one is near a row of the index."""
    torch.manual_seed(0)
    rows = torch.nn.functional.normalize(torch.randn(2000, 16))
    views = torch.nn.functional.normalize(torch.randn(60, 3, 16), dim=-1)
    views[:, 1] = torch.nn.functional.normalize(rows[::30][:60] + 0.05 * torch.randn(60, 16))
    index = stored(tmp_path_factory.mktemp("index"), rows, {search.EMBEDDING: lambda b: b.images})
    return index, views.numpy(), (views @ rows.T).amax(1).topk(5)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_blockwise_search_is_the_dense_one_however_it_is_divided(vectors, ranks, monkeypatch):
    index, views, dense = vectors
    monkeypatch.setitem(search.BLOCK_ROWS, "exact", 333)
    monkeypatch.setattr(search, "COSINES_AT_ONCE", 7000)
    parts = [search.search_blocks(views, index, 5, "exact", World(r, ranks)) for r in range(ranks)]
    found = search.merge(parts, 5)
    assert found.rows.tolist() == dense.indices.tolist()
    np.testing.assert_allclose(found.cosines, dense.values, atol=1e-6)


def test_more_ranks_than_blocks_or_queries_find_what_one_does(vectors, tmp_path, monkeypatch):
    index, views, dense = vectors
    monkeypatch.setitem(search.BLOCK_ROWS, "exact", 333)
    queries = stored(tmp_path, torch.from_numpy(views[:10]), {VIEWS: lambda batch: batch.images})
    ranks, posted = 16, {}
    meeting = threading.Barrier(ranks, timeout=120)

    def gather(world, value):
        posted[world.rank] = value
        meeting.wait()
        values = [posted[rank] for rank in range(ranks)]
        meeting.wait()
        return values

    def nearest(rank):
        return OverlapSearch(
            None, index, 0, "exact", World(rank, ranks, device_name="cpu")
        ).nearest(queries)

    monkeypatch.setattr(World, "gather", gather)
    with ThreadPoolExecutor(ranks) as pool:
        for found in pool.map(nearest, range(ranks)):
            assert found.rows.tolist() == dense.indices[:10, 0].tolist()
            np.testing.assert_allclose(found.closeness, dense.values[:10, 0], atol=1e-4)
    assert len(list((tmp_path / "neighbours").iterdir())) == 7


@pytest.mark.parametrize("ranks", [1, 3, 40])
def test_the_ranks_publish_every_shard_and_no_note(vectors, tmp_path, ranks):
    index = vectors[0]
    for rank in range(ranks):
        publish(index, tmp_path, World(rank, ranks))
    expected = [path for path in files_under(index.folder) if path.suffix != ".digest"]
    assert [p.relative_to(tmp_path) for p in files_under(tmp_path)] == [
        p.relative_to(index.folder) for p in expected
    ]


def test_faiss_finds_the_near_copies_and_lists_no_row_twice(vectors, monkeypatch):
    index, views, dense = vectors
    monkeypatch.setitem(search.BLOCK_ROWS, "faiss", 1999)
    found = search.search_blocks(views[:, [0, 1, 1, 2]], index, 5, "faiss", World())
    assert found.rows[:, 0].tolist() == dense.indices[:, 0].tolist()
    assert all(len(set(rows)) == 5 for rows in found.rows.tolist())


def test_stored_rows_come_back_in_any_order_and_finished_shards_are_not_read_again(tmp_path):
    rows, wanted = torch.arange(300)[:, None], np.array([299, 0, 130, 0, 129, 260])
    stored(tmp_path, rows, {"row": lambda batch: batch.images})
    (tmp_path / "shards/00001.json").unlink()
    again = stored(tmp_path, rows, {"row": lambda batch: -batch.images})
    assert again.take("row", wanted)[:, 0].tolist() == [299, 0, -130, 0, 129, 260]


@pytest.mark.parametrize("edit", [*planting.EDITS, planting.combined], ids=lambda e: e.__name__)
def test_alignment_puts_every_copy_above_every_other_picture(edit):
    originals, rng = [photo(seed) for seed in range(10)], np.random.default_rng(0)
    copies = details(thumbnails(squares([edit(image, rng) for image in originals])))
    known = details(thumbnails(squares(originals)))
    closeness = torch.stack([aligned_correlation(copy, known) for copy in copies])
    assert closeness.diagonal().min() > 0.7 > closeness[~torch.eye(10, dtype=bool)].max()


def test_a_drawing_with_a_blank_middle_matches_itself():
    frame = Image.new("RGB", (32, 32), "white")
    frame.paste("red", (1, 2, 31, 29))
    known = details(thumbnails(squares([frame])))
    assert aligned_correlation(known[0], known).item() == pytest.approx(1, abs=1e-4)


def test_the_threshold_misses_few_and_takes_the_middle_of_a_gap():
    copies = np.linspace(0.8, 1, 201)
    assert choose_threshold(copies, np.full(100, 0.5), 0) == 0.65
    assert choose_threshold(copies, np.full(100, 0.99), 0.01) == pytest.approx(0.802)


def test_blank_training_images_do_not_drag_the_threshold_down(tmp_path):
    images = [*map(photo, range(8)), Image.new("RGB", (90, 90), "white")]
    torch.manual_seed(0)
    matcher, params = Matcher(4), FindOverlapParams(planted_copies=18)
    index = stored(tmp_path / "index", squares(images), index_features(matcher, 9))
    overlap = OverlapSearch(matcher, index, 9, "exact", World())
    result = calibrate(overlap, images.__getitem__, params, 32, 0, tmp_path)
    assert result.threshold > 0.55
    assert result.training_flagged == 0


@pytest.mark.slow
def test_training_teaches_the_matcher_to_find_copies_of_unseen_pictures():
    pool, unseen = make_pool(map(photo, range(100, 140))), [photo(seed) for seed in range(80)]
    rng = np.random.default_rng(0)
    copies, known = squares([planting.crop(image, rng) for image in unseen]), squares(unseen)

    def recall(steps):
        params = FindOverlapParams(steps=steps, decay_steps=steps, batch_size=32, width=8)
        matcher = train_briefly(params, lambda: pool, 0, World())
        nearest = (matcher.embed(copies) @ matcher.embed(known).T).argmax(1)
        return (nearest == torch.arange(80)).float().mean()

    assert recall(120) > recall(0) + 0.2
