import numpy as np
import pytest
import torch
import torch.nn.functional as F

from pipeline.core.errors import TesseraError
from pipeline.data.bpe import Bpe
from pipeline.data.padding import PAD
from pipeline.models.prior.batch import make_batch
from pipeline.models.prior.readers import CaptionReader, caption_reader
from pipeline.models.prior.sampler import Sampling, sample_codes
from tests.models.prior.small import random_tokens, small_shape
from tests.models.prior.test_sampler import lively_prior, uniforms_for
from tests.projects import profile_params

CAPTIONS = ["ab", "", "abcdefgh"]


class Letters(CaptionReader):
    size = 37

    def read(self, caption, rng):
        """With an end mark, which it gives the empty caption too."""
        return [ord(letter) - ord("a") for letter in caption] + [36]


class OneHotLetters(Letters):
    gives_vectors = True

    def read(self, caption, rng):
        return np.eye(self.size)[super().read(caption, rng)]


def test_captions_are_padded_and_cut_and_an_empty_one_is_all_pads():
    text, cut = Letters(Bpe([]), 4)(CAPTIONS)
    assert text.tolist() == [[0, 1, 36, PAD], [PAD] * 4, [0, 1, 2, 3]] and cut == 1


def test_the_bpe_drops_merges_only_in_training():
    reader = caption_reader("bpe", Bpe([(b" ", b"a")]), 2, bpe_dropout=1.0)
    assert reader(["a"])[0].tolist() == [[256, PAD]]
    assert reader(["a"], np.random.default_rng(0))[0].tolist() == [list(b" a")]


@pytest.mark.parametrize("pads", ["learned", "masked"])
def test_one_hot_vectors_train_and_draw_as_their_ids_do_but_are_not_predicted(pads):
    shape = small_shape(pads=pads)
    prior, codes = lively_prior(shape).requires_grad_(), random_tokens(shape, 3)[1]
    ids, vectors = (kind(Bpe([]), 6)(CAPTIONS)[0] for kind in (Letters, OneHotLetters))
    assert torch.equal(vectors[2], F.one_hot(ids[2], 37).float())

    expected, found = (prior(make_batch(text, codes)) for text in (ids, vectors))
    assert found[0] == 0 < expected[0]
    weights = list(prior.parameters())
    torch.testing.assert_close(
        torch.autograd.grad(found.sum(), weights), torch.autograd.grad(expected[1], weights)
    )
    uniforms, guided = uniforms_for(shape), Sampling(guidance=2)
    assert torch.equal(*(sample_codes(prior, text, uniforms, guided) for text in (ids, vectors)))


@pytest.mark.parametrize(
    ("key", "choices"),
    [
        ("caption_reader", "readers/.*bpe"),
        ("attention", "masks/.*column, convolutional, dense, row"),
        ("last_mask", "masks/.*column, convolutional, dense, row"),
    ],
)
@pytest.mark.parametrize("name", ["colum", "__init__", "../model", ""])
def test_an_unknown_name_is_refused_with_the_known_ones(key, choices, name):
    with pytest.raises(TesseraError, match=f"train_prior.{key}: there is no file.*{choices}"):
        profile_params("smoke", {f"train_prior.{key}": name})
