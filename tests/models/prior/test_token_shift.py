import pytest
import torch

from pipeline.models.prior.model import new_prior
from pipeline.models.prior.token_shift import shift_tokens
from tests.models.prior.small import small_shape


@pytest.mark.parametrize("grid", [2, 5])
def test_a_target_gets_two_codes_above_it_and_the_second_before_it(grid):
    held = torch.arange(grid**2.0)  # position n holds code n - 1, here written as n
    x = torch.cat([torch.full((3,), -1), held])[None, :, None].expand(1, -1, 9)
    text, image = shift_tokens(x, grid)[0].split([3, grid**2])
    assert (text == -1).all()
    for target, channels in enumerate(image.tolist()):
        codes = [target - grid, target - grid + 1, target - 2, target - 1]
        assert channels == [max(code + 1, 0) for code in codes for _ in range(2)] + [target]


def test_it_adds_no_weights_and_changes_only_the_images_logits():
    plain, shifted = (new_prior(small_shape(token_shift=on), 0) for on in (False, True))
    torch.testing.assert_close(shifted.state_dict(), plain.state_dict(), atol=0, rtol=0)
    text, codes = torch.arange(6)[None], torch.arange(16)[None]
    (text_logits, image_logits), expected = shifted.logits(text, codes), plain.logits(text, codes)
    assert torch.equal(text_logits, expected[0])
    assert (image_logits - expected[1]).abs().amax(-1).min() > 1e-3
