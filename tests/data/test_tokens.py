import pickle

import numpy as np
import pytest

from pipeline.core.errors import TesseraError
from pipeline.data.tokens import INDEX, TokenSplit, write_index, write_shard

CAPTIONS = [["a cat"], ["zwei Füße 🦶", 'a "quoted"\nline'], [""], ["x"], ["y", "z"]]


def write(root, seed=0, kept=1):
    rng = np.random.default_rng(seed)
    codes = rng.integers(65536, size=(5, 2, 4, kept))
    shares = rng.random(codes.shape).astype(np.float16) if kept > 1 else None
    for number, rows in enumerate([slice(3), slice(3, 5)]):
        soft = None if shares is None else shares[rows]
        write_shard(root / "train", number, CAPTIONS[rows], codes[rows], soft)
    write_index(root, {"train": [3, 2], "val": []})
    return codes, shares


@pytest.mark.parametrize("kept", [1, 3])
def test_what_is_written_is_read_back_also_in_a_loaders_copy(tmp_path, kept):
    codes, shares = write(tmp_path, kept=kept)
    images = list(pickle.loads(pickle.dumps(TokenSplit(tmp_path, "train"))))
    assert [image.captions for image in images] == CAPTIONS
    assert np.array_equal([image.codes for image in images], codes)
    assert np.array_equal([image.shares for image in images], [None] * 5 if kept == 1 else shares)
    assert list(TokenSplit(tmp_path, "val")) == []


def test_a_rewritten_folder_is_read_afresh(tmp_path):
    for seed in range(3):
        codes, _ = write(tmp_path, seed)
        assert np.array_equal(TokenSplit(tmp_path, "train")[0].codes, codes[0])


@pytest.mark.parametrize("kept_bytes", [None, 0, 20, 140])
def test_a_lost_or_cut_shard_is_named(tmp_path, kept_bytes):
    write(tmp_path)
    path = tmp_path / "train/000001.codes.npy"
    content = path.read_bytes()
    path.unlink()
    if kept_bytes is not None:
        path.write_bytes(content[:kept_bytes])
    with pytest.raises(TesseraError, match=r"000001\.codes\.npy .* tokenize_images"):
        TokenSplit(tmp_path, "train")[4]


def test_a_newer_format_is_refused(tmp_path):
    write(tmp_path)
    index = tmp_path / INDEX
    index.write_text(index.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(TesseraError, match="Upgrade"):
        TokenSplit(tmp_path, "train")
