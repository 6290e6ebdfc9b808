import json

import numpy as np
import pytest
from PIL import Image

from pipeline.core.errors import TesseraError
from pipeline.sources.kinds.batches import holds_statistics
from pipeline.sources.samples import open_samples
from tests.commands import refusal
from tests.sources.files import encoded, picture, tar_of, write

IMAGES = [picture(seed, (32, 32)) for seed in range(4)]
FILES = {f"{n}-a-grid-of-dots.png": encoded(image, "PNG") for n, image in enumerate(IMAGES)}


def sheet(gap):
    whole = Image.new("RGB", (4 * (32 + gap) + gap, 32 + 2 * gap))
    for n, image in enumerate(IMAGES):
        whole.paste(image, (gap + n * (32 + gap), gap))
    return whole


def names(source):
    return [item.name for item in open_samples(str(source), "GENERATED")]


@pytest.mark.parametrize(
    ("name", "image"),
    [("grid.png", sheet(0)), ("Contact Sheet.png", picture(9, (50, 40))), ("all.png", sheet(2))],
)
def test_a_sheet_beside_the_samples_is_left_out_and_named(tmp_path, capsys, name, image):
    manifest = "".join(json.dumps({"caption": "dots", "file": file}) + "\n" for file in FILES)
    write(tmp_path, FILES | {name: encoded(image, "PNG"), "samples.jsonl": manifest})
    assert names(tmp_path) == list(FILES)
    assert f"left out {tmp_path / name}" in capsys.readouterr().err


def test_a_larger_sample_stays_and_tables_need_no_captions(tmp_path):
    files = {"large.png": encoded(picture(9, (64, 64)), "PNG"), "metadata.jsonl": '{"prompt": "a"}'}
    write(tmp_path / "a", FILES | files)
    write(tmp_path / "b", FILES | {"t.csv": "file,seed\n0-a-grid-of-dots.png,1\n"})
    assert names(tmp_path / "a") == [*FILES, "large.png"]
    assert names(tmp_path / "b/t.csv") == ["0-a-grid-of-dots.png"]


@pytest.mark.parametrize("packed", [False, True])
def test_a_caption_that_cannot_be_read_costs_no_sample(tmp_path, packed):
    files = {"0.png": encoded(IMAGES[0], "PNG"), "0.txt": "赤いバスと犬".encode("shift_jis")}
    write(tmp_path, {"0.tar": tar_of(files)} if packed else files)
    assert [item.image().size for item in open_samples(str(tmp_path), "GENERATED")] == [(32, 32)]


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 3, 1, 2)])
@pytest.mark.parametrize("name", ["batch.npz", "batch.npy"])
def test_a_batch_gives_its_pixels(tmp_path, name, axes):
    pixels, path = np.stack(IMAGES), tmp_path / name
    save = np.save if name.endswith("y") else lambda *given: np.savez_compressed(*given, [1, 2])
    save(path, np.ascontiguousarray(pixels.transpose(axes)))
    assert not holds_statistics(path)
    assert np.array_equal([item.image() for item in open_samples(str(path), "GENERATED")], pixels)


def test_arrays_that_are_no_batch_say_what_to_save(tmp_path):
    np.save(tmp_path / "stats.npy", {"mu": np.zeros(2), "sigma": np.eye(2)})
    message = refusal(
        "score", write(tmp_path / "real", FILES), "--reference", tmp_path / "stats.npy"
    )
    assert "statistics must be a .npz" in message
    np.savez(tmp_path / "floats.npz", np.zeros((2, 8, 8, 3)))
    with pytest.raises(TesseraError, match="float64.*Save uint8"):
        names(tmp_path / "floats.npz")
