import json
import pickle
import random
import tracemalloc
import unicodedata
from collections import Counter

import numpy as np
import pytest
from tokenizers import Tokenizer, models

from pipeline.core.errors import TesseraError
from pipeline.data.bpe import FILE, Bpe, split_words
from pipeline.data.bpe_training import count_words, learn_bpe
from pipeline.data.padding import padded


def made_up_captions(count, seed=0):
    chance = random.Random(seed)
    syllables = ["re", "d", "he", "art", "blu", "e", "é", "猫", "aa", "a", "ing"]
    for _ in range(count):
        words = ("".join(chance.choices(syllables, k=chance.randint(1, 4))) for _ in range(5))
        yield " ".join(words)


@pytest.fixture(scope="module")
def bpe():
    return learn_bpe(count_words(made_up_captions(500), 10_000), 400, 2)


def test_any_text_survives_but_for_case_and_spacing(bpe):
    chance = random.Random(1)
    planes = [(0, 0x80), (0x80, 0xD800), (0xE000, 0x1FFFF)]
    for _ in range(300):
        length = chance.randint(0, 80)
        text = "".join(chr(chance.randrange(*chance.choice(planes))) for _ in range(length))
        expected = " ".join(unicodedata.normalize("NFC", text.lower()).split())
        assert bpe.decode(bpe.encode(text)) == expected
    assert bpe.encode("RED  Heart\n") == bpe.encode("red heart")
    assert bpe.decode(bpe.encode("half \ud83d")) == "half ?"


def test_encodes_as_the_tokenizers_library_does(bpe, tmp_path):
    bpe.save(tmp_path)
    merges = [tuple(pair) for pair in json.loads((tmp_path / FILE).read_text())["merges"]]
    tokens = dict.fromkeys([*map(chr, range(256)), *map("".join, merges)])
    oracle = Tokenizer(models.BPE({token: i for i, token in enumerate(tokens)}, merges))
    for caption in made_up_captions(200, seed=2):
        words = [word.decode("latin-1") for word in split_words(caption)]
        assert bpe.encode(caption) == oracle.encode(words, is_pretokenized=True).ids


def test_reaches_the_papers_vocabulary_size():
    chance = random.Random(0)
    words = (bytes(chance.choices(b"abcdefghijklmnop", k=6)) for _ in range(12_000))
    assert learn_bpe(Counter(dict.fromkeys(words, 2)), 16_384, 2).vocabulary_size == 16_384


def test_long_captions_are_cut_and_counted(bpe):
    exact = len(bpe.encode("red heart"))
    captions = ["", "red heart", "red heart " * 100_000, "a" * 100_000]
    ids, cut = padded([bpe.encode(caption, exact + 1) for caption in captions], exact)
    assert cut == 2
    assert ids[0].tolist() == [-1] * exact
    assert ids[1].tolist() == ids[2].tolist() == bpe.encode("red heart")


def test_dropout_follows_the_given_generator_alone(bpe):
    captions = list(made_up_captions(50))

    def encoded(bpe, seed):
        rng = np.random.default_rng(seed)
        return [bpe.encode(caption, 80, 0.1, rng) for caption in captions]

    first = encoded(bpe, 3)
    assert first == encoded(pickle.loads(pickle.dumps(bpe)), 3) != encoded(bpe, 4)
    assert [bpe.decode(row) for row in first] == captions
    assert sum(map(len, first)) > sum(len(bpe.encode(caption, 80)) for caption in captions)


def test_dropout_skips_each_merge_at_its_rate():
    bpe = Bpe([(b" ", b"a"), (b" a", b"b")])
    rng = np.random.default_rng(0)
    shares = np.bincount([len(bpe.encode("ab", 3, 0.1, rng)) for _ in range(20_000)])[1:] / 20_000
    assert shares == pytest.approx([0.81, 0.09, 0.1], abs=0.01)


def test_counting_is_bounded_in_memory_and_keeps_frequent_words():
    def peak(max_words):
        tracemalloc.start()
        counts = count_words((f"common {index}" for index in range(30_000)), max_words)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert counts[b" common"] == 30_000
        return size

    assert peak(1000) < peak(1_000_000) / 10


def test_an_edited_file_is_refused(bpe, tmp_path):
    bpe.save(tmp_path)
    assert Bpe.load(tmp_path).encode("red heart") == bpe.encode("red heart")
    content = json.loads((tmp_path / FILE).read_text())
    content["merges"].pop()
    (tmp_path / FILE).write_text(json.dumps(content))
    with pytest.raises(TesseraError, match="bpe.json is damaged"):
        Bpe.load(tmp_path)
