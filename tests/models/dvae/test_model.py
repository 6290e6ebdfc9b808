import pytest
import torch
import torch.nn.functional as F

from pipeline.core.errors import TesseraError
from pipeline.models.dvae.model import DiscreteVAE
from pipeline.models.dvae.networks import BottleneckBlock
from pipeline.models.dvae.shape import DvaeShape
from pipeline.models.dvae.store import load_dvae, save_dvae
from pipeline.training.dvae_start import dvae_shape
from tests.models.dvae.small import noise_images, small_dvae
from tests.projects import profile_params

VARIANTS = [
    {},
    {"relaxation_kernel": 3, "pooling": "average"},
    {"quantiser": "cosine", "latent_size": 4, "patch_size": 2, "groups": 2, "branch_gain": 0.5},
    {"patch_size": 4, "groups": 1},
]


def test_the_paper_profile_has_the_released_parameter_counts():
    params = profile_params("paper")
    shape = dvae_shape(params.train_dvae, params.data.image_size)
    assert shape == DvaeShape()
    assert (shape.grid, shape.gain) == (32, 1 / 64)
    with torch.device("meta"):
        dvae = DiscreteVAE(shape)
    assert sum(p.numel() for p in dvae.encoder.parameters()) == 53_786_240
    assert sum(p.numel() for p in dvae.decoder.parameters()) == 43_829_766


@pytest.mark.parametrize("changes", VARIANTS)
def test_looking_codes_up_equals_decoding_one_hot_vectors(changes):
    dvae = small_dvae(**changes)
    torch.nn.init.normal_(dvae.decoder.stem.bias)
    codes = torch.randint(32, (3, 4, 4))
    torch.testing.assert_close(
        dvae.statistics_of_codes(codes, torch.float32),
        dvae.statistics(dvae.quantiser.mix(F.one_hot(codes, 32).float()), torch.float32),
    )


def test_upsampling_inside_a_block_equals_upsampling_before_it_gradients_included():
    torch.manual_seed(0)
    block, x = (
        BottleneckBlock(16, 8, (1, 3, 3, 3), 0.5),
        torch.randn(2, 16, 3, 3, requires_grad=True),
    )
    results = []
    for y in (block(x, upsample=True), block(F.interpolate(x, scale_factor=2))):
        results.append([y, *torch.autograd.grad(y.square().mean(), [x, *block.parameters()])])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("changes", VARIANTS)
def test_a_saved_model_encodes_and_decodes_alike(tmp_path, changes):
    dvae, images = small_dvae(**changes), noise_images(3)
    save_dvae(tmp_path, dvae)
    loaded, codes = load_dvae(tmp_path), dvae.encode(images)
    assert codes.shape == (3, 4, 4)
    assert torch.equal(loaded.encode(images), codes)
    assert torch.equal(loaded.decode(codes), dvae.decode(codes))
    assert (loaded.decode(codes).shape, loaded.decode(codes).dtype) == (images.shape, torch.uint8)


def test_the_pixel_map_is_applied_once_inside_the_model():
    dvae, seen = small_dvae(), []
    dvae.encoder.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    dvae.encode(torch.tensor([0, 255], dtype=torch.uint8).repeat(1, 3, 16, 8))
    assert seen[0].unique().tolist() == pytest.approx([0.1, 0.9])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_close_to_float32(dtype):
    dvae, images = small_dvae(), noise_images(2)
    logits = dvae.logits(images, dtype)
    assert logits.dtype == torch.float32
    assert 0 < (logits - dvae.logits(images)).abs().max() < 0.05


def test_wrong_input_is_refused():
    dvae = small_dvae()
    for images in (noise_images(1) / 255, noise_images(1, 32), noise_images(1)[0]):
        with pytest.raises(TesseraError, match=r"uint8 images of shape \(batch, 3, 16, 16\)"):
            dvae.encode(images)
    for codes in (torch.zeros(1, 4, 4), torch.zeros(1, 16, dtype=torch.long)):
        with pytest.raises(TesseraError, match="integer codes"):
            dvae.decode(codes)
    for code in (-1, 32):
        with pytest.raises(TesseraError, match="from 0 to 31"):
            dvae.decode(torch.full((1, 4, 4), code))
