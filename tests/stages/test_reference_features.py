import pytest
import torch

from pipeline.core.errors import TesseraError
from pipeline.data.evaluation_sets import EvaluationSet
from pipeline.evaluation.reference_features import read_references
from pipeline.features.blur import blur
from pipeline.features.extractors import load_extractor


def test_features_are_kept_for_each_radius_and_refused_to_another_extractor(smoke):
    outputs = smoke("reference_features") / "outputs"
    same, other = (
        load_extractor("timm/resnet18.a1_in1k", None, size, torch.device("cpu"), "key")
        for size in (32, 48)
    )
    pixels = EvaluationSet(outputs / "prepare_evaluation", "held_out").pixels(range(24))
    stored = read_references(outputs / "reference_features", "held_out", same)
    for radius in (0, 1):
        expected = same(blur(torch.from_numpy(pixels) / 255, radius)).numpy()
        assert stored.all(f"blur_{radius}") == pytest.approx(expected, abs=1e-3)
    with pytest.raises(
        TesseraError, match="made by resnet18_a1_in1k_32px.*not resnet18_a1_in1k_48"
    ):
        read_references(outputs / "reference_features", "held_out", other)
