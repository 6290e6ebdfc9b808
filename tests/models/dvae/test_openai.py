import pathlib
import subprocess
import sys

import dall_e
import pytest
import torch

from pipeline.core.errors import TesseraError
from pipeline.models.dvae.openai import load_openai_dvae
from tests.models.dvae.released import (
    released_logits,
    released_pair,
    released_statistics,
    save_released,
)
from tests.models.dvae.small import noise_images
from tests.projects import REPO


@pytest.fixture(scope="module")
def pickles(tmp_path_factory):
    return save_released(tmp_path_factory.mktemp("released"), *released_pair())


@pytest.mark.parametrize(("blocks", "size"), [(2, 32), (1, 24)])
def test_the_same_weights_give_the_same_results_as_openais_code(tmp_path, blocks, size):
    encoder, decoder = released_pair(blocks=blocks)
    paths = save_released(tmp_path, encoder, decoder)
    dvae, images = load_openai_dvae(*paths, size), noise_images(2, size)

    logits = released_logits(encoder, images)
    torch.testing.assert_close(dvae.logits(images), logits, atol=1e-4, rtol=1e-4)
    codes = logits.argmax(-1)
    assert torch.equal(dvae.encode(images), codes)

    statistics = released_statistics(decoder, codes)
    ours = dvae.statistics_of_codes(codes, torch.float32)
    torch.testing.assert_close(ours, statistics, atol=1e-4, rtol=1e-4)
    pixels = dall_e.unmap_pixels(statistics[:, :3].sigmoid()) * 255
    assert (dvae.decode(codes) - pixels).abs().max() < 0.51


@pytest.mark.slow
def test_loading_imports_none_of_openais_code(pickles):
    script = (
        "import sys, pathlib; from pipeline.models.dvae.openai import load_openai_dvae;"
        "dvae = load_openai_dvae(*map(pathlib.Path, sys.argv[1:]), 32);"
        "print(dvae.shape.codes, 'dall_e' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, *pickles], cwd=REPO, text=True)
    assert printed.split() == ["512", "False"]


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def test_a_pickle_that_calls_a_function_is_refused_unrun(pickles, tmp_path):
    marker, path = tmp_path / "ran", tmp_path / "encoder.pkl"
    torch.save(MakesAFile(marker), path)
    with pytest.raises(TesseraError, match="none of it was run"):
        load_openai_dvae(path, pickles[1], 32)
    assert not marker.exists()
    torch.load(path, weights_only=False)
    assert marker.exists()


@pytest.mark.parametrize("kept", [0, 10, 100_000])
def test_a_cut_download_is_named(pickles, tmp_path, kept):
    (tmp_path / "cut.pkl").write_bytes(pickles[1].read_bytes()[:kept])
    with pytest.raises(TesseraError, match=r"cut\.pkl .* Download OpenAI's decoder\.pkl again"):
        load_openai_dvae(pickles[0], tmp_path / "cut.pkl", 32)


def test_wrong_files_and_sizes_are_named(pickles, tmp_path):
    with pytest.raises(TesseraError, match="holds a Decoder, not OpenAI's Encoder"):
        load_openai_dvae(pickles[1], pickles[0], 32)
    with pytest.raises(TesseraError, match=r"absent\.pkl is missing"):
        load_openai_dvae(pickles[0], tmp_path / "absent.pkl", 32)
    with pytest.raises(TesseraError, match="multiple of 8"):
        load_openai_dvae(*pickles, 20)
    other = save_released(tmp_path, *released_pair(codes=600))
    with pytest.raises(TesseraError, match="not two halves"):
        load_openai_dvae(pickles[0], other[1], 32)
