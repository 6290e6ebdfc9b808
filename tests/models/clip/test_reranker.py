import open_clip
import pytest
import torch
from PIL import Image

from pipeline.core.errors import TesseraError
from pipeline.core.images import to_tensor
from pipeline.core.world import World
from pipeline.data.bpe import Bpe
from pipeline.models.clip.contrastive import contrastive_loss
from pipeline.models.clip.pretrained import load_pretrained
from pipeline.models.clip.reranker import clip_tokens
from pipeline.training.validation.clip import ranks_of_matches
from tests.models.clip.tiny import tiny_open_clip


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return tiny_open_clip(tmp_path_factory.mktemp("clip"))


def test_the_loss_and_its_gradients_are_open_clips():
    torch.manual_seed(0)
    images, texts = torch.nn.functional.normalize(torch.randn(2, 7, 5), dim=-1)
    inputs = [x.clone().requires_grad_() for x in (images, texts, torch.tensor(2.0))]
    ours = contrastive_loss(*inputs, 7, World())
    theirs = open_clip.ClipLoss()(*inputs[:2], inputs[2].exp())
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(loss, inputs) for loss in (ours, theirs)))


def test_a_pretrained_model_sees_what_open_clip_would_show_it(tiny):
    name, weights, original = tiny
    reranker = load_pretrained(name, str(weights))
    ramp = Image.linear_gradient("L")
    image = Image.merge("RGB", [ramp, ramp.rotate(90), Image.radial_gradient("L")])
    captions = ["", "A Red Heart ❤", "cat " * 10, "cat " * 11, "a very long caption " * 100]
    with torch.no_grad():
        prepared = open_clip.image_transform(48, is_train=False)(image)[None]
        of_image = original.encode_image(prepared, normalize=True)
        of_texts = original.encode_text(open_clip.get_tokenizer(name)(captions), normalize=True)
    torch.testing.assert_close(reranker.embed_texts(captions), of_texts)
    torch.testing.assert_close(
        reranker.embed_images(to_tensor([image])), of_image, atol=5e-3, rtol=0
    )
    assert reranker.tokenize(captions)[1] == 2


def test_a_wrong_name_or_file_says_which_param_to_mend(tiny, tmp_path):
    (tmp_path / "notes.pt").write_text("not weights")
    for model, weights, message in [
        ("ViT-B32", "openai", "train_clip.model.*Did you mean `ViT-B-32`"),
        ("ViT-B-16-SigLIP", "webli", "train_clip.model.*not a plain CLIP"),
        ("ViT-B-32", "opnai", "train_clip.pretrained.*neither a file nor a tag.*openai"),
        (tiny[0], str(tmp_path / "notes.pt"), "train_clip.pretrained: could not load"),
    ]:
        with pytest.raises(TesseraError, match=message):
            load_pretrained(model, weights)


def test_every_caption_ends_in_one_end_mark_and_cuts_are_counted():
    ids, cut = clip_tokens(Bpe([]), ["", "a", "abc"], 4)
    assert ids.tolist() == [[256, 0, 0, 0], [32, 97, 256, 0], [32, 97, 98, 256]]
    assert cut == 1


def test_recall_accepts_any_image_of_the_caption_and_no_tie():
    scores = torch.tensor([[0.1, 0.9, 0.5], [0.2, 0.3, 0.8], [0.4, 0.4, 0.4]])
    assert ranks_of_matches(scores, ["cat", "cat", "dog"]).tolist() == [0, 1, 2]
