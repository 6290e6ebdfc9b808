import numpy as np
import pytest
import torch
from PIL import Image
from transformers import Dinov2Model

from pipeline.config.evaluate import DINOV2
from pipeline.core.images import to_tensor
from pipeline.features.extractors import load_extractor
from tests.evaluation.photos import photo


@pytest.mark.parametrize(
    "size, side, name", [(None, 224, "dinov2_small"), (100, 112, "dinov2_small_112px")]
)
def test_the_features_are_transformers_pooled_output_after_pillows_resize(size, side, name):
    extractor = load_extractor(DINOV2, None, size, torch.device("cpu"), "key")
    assert (extractor.name, extractor.classifier) == (name, None)
    pixels = to_tensor([photo(0, (64, 64))]) / 255
    channels = [Image.fromarray(channel.numpy()) for channel in pixels[0]]
    resized = np.stack([c.resize((side, side), Image.Resampling.BICUBIC) for c in channels])
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    with torch.no_grad():
        normalised = (torch.from_numpy(resized).clamp(0, 1) - mean) / std
        expected = Dinov2Model.from_pretrained(DINOV2)(normalised[None]).pooler_output
    torch.testing.assert_close(extractor(pixels), expected, atol=2e-3, rtol=0)
