import numpy as np
import pytest

from pipeline.config.train_prior import TrainPriorParams
from pipeline.core.world import World
from pipeline.data import tokens
from pipeline.data.bpe import Bpe
from pipeline.models.prior.readers import caption_reader
from pipeline.training.batches import Order, shuffled
from pipeline.training.prior_batches import TrainingBatches
from pipeline.training.validation.prior import HeldOut


@pytest.mark.parametrize("count", [1, 2, 3, 16, 17, 1000])
def test_each_epoch_sees_every_example_once(count):
    order = Order(count, batch_size=7, seed=count)
    seen = [index for step in range(2 * count // 7 + 1) for index, _ in order.examples(step)]
    assert sorted(seen[:count]) == sorted(seen[count : 2 * count]) == list(range(count))
    assert count < 16 or seen[:count] != seen[count : 2 * count]


def test_a_shuffle_of_the_papers_data_needs_no_table():
    drawn = shuffled(np.arange(10_000), 250_000_000, seed=0)
    assert len(set(drawn)) == 10_000
    assert np.histogram(drawn, 10, (0, 250_000_000))[0].min() > 900


def test_ranks_divide_the_batch_of_one_process():
    def examples(world):
        return [(index, rng.random()) for index, rng in Order(3, 8, 0, world).examples(5)]

    assert [e for rank in range(4) for e in examples(World(rank, 2, 2))] == examples(World())


def in_bytes(length):
    return caption_reader("bpe", Bpe([]), length)


def token_split(root, captions, codes, shares=None):
    tokens.write_shard(root / "train", 0, captions, codes, shares)
    tokens.write_index(root, {"train": [len(captions)]})
    return tokens.TokenSplit(root, "train")


def test_sampled_codes_are_drawn_by_their_shares_and_have_soft_targets(tmp_path):
    shape = (1, 1, 500, 3)
    shares = np.broadcast_to([0.6, 0.3, 0.1], shape)
    images = token_split(tmp_path, [["a cat"]], np.broadcast_to([7, 2, 5], shape), shares)
    params = TrainPriorParams(text_length=3, accumulation_steps=2)
    (first, second), cut = TrainingBatches(images, Order(1, 16, 0), in_bytes(3), params)(0)
    assert len(first.codes) == len(second.codes) == 8 and cut == 16
    drawn = [float((first.codes == code).float().mean()) for code in (7, 2, 5)]
    assert drawn == pytest.approx([0.6, 0.3, 0.1], abs=0.03)
    assert first.soft_shares[0, 0].tolist() == pytest.approx([0.6, 0.3, 0.1], abs=1e-3)


def test_each_view_of_an_image_meets_each_of_its_captions_equally_often(tmp_path):
    images = token_split(tmp_path, [["a", "b"]], np.arange(3).reshape(1, 3, 1, 1))
    (batch,), _ = TrainingBatches(images, Order(1, 900, 0), in_bytes(8), TrainPriorParams())(0)
    pairs = 3 * (batch.text[:, 1] - ord("a")) + batch.codes[:, 0]
    assert pairs.bincount().tolist() == pytest.approx([150] * 6, abs=40)


def test_held_out_images_count_once_and_ranks_run_equally_many_batches(tmp_path):
    captions = [["cat"], ["dog", "cat"], ["cat"], ["dog"], ["owl"]]
    images = token_split(tmp_path, captions, np.arange(5).reshape(5, 1, 1, 1))
    held_out = HeldOut(images, in_bytes(8), limit=99)
    assert all(held_out.wrong_caption(n) not in ["", *captions[n]] for n in range(5))
    ranks = [list(held_out.batches(1, World(rank, 4), wrong=False)) for rank in range(4)]
    assert [len(batches) for batches in ranks] == [2] * 4
    counted = [int(b.codes) for batches in ranks for b, cut in batches if cut is not None]
    assert counted == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("favour, share", [(0, 1 / 2), (1, 4 / 5), (2, 16 / 17)])
def test_short_captions_can_be_favoured(tmp_path, favour, share):
    images = token_split(tmp_path, [["a b c d e f g h"], ["a b"]], np.arange(2).reshape(2, 1, 1, 1))
    params = TrainPriorParams(text_length=3, favour_short_captions=favour)
    (batch,), _ = TrainingBatches(images, Order(2, 2000, 0), in_bytes(3), params)(0)
    assert float(batch.codes.float().mean()) == pytest.approx(share, abs=0.03)
