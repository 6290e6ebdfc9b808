import json
import os
import signal
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
import webdataset

from pipeline.config.filter_pairs import FilterPairsParams
from pipeline.core.errors import TesseraError
from pipeline.core.files import files_under, read_json, write_json
from pipeline.core.world import World
from pipeline.data.shards import SPLITS, Split, read_description
from pipeline.filtering import workers as filtering
from pipeline.filtering.filters import Filters
from pipeline.filtering.planning import plan_shards
from pipeline.filtering.scratch import Scratch
from pipeline.sources.detect import open_source
from pipeline.sources.images.decode import decode_image
from tests.projects import REPO, edit_params, make_project, run_stage
from tests.sources.files import RED_FOR_BLUE, encoded, photo, photo_folder, picture, tar_of, write

OUTPUT = "outputs/filter_pairs"
KILLED_IN_THIRD_SHARD = """
import os, runpy, signal
from pipeline.filtering import workers as filtering

def close(self, close=filtering.ShardWriter.close):
    if self._number == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    return close(self)

filtering.ShardWriter.close = close
runpy.run_module("stages.filter_pairs", run_name="__main__")
"""


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    return photo_folder(tmp_path_factory.mktemp("photos"), 70)


def project(root, source, **changes):
    changes = {
        f"filter_pairs.{key}": value for key, value in ({"shard_size": 16} | changes).items()
    }
    named = [str(each) for each in source] if isinstance(source, list) else str(source)
    return make_project(root, {"data.source": named, **changes})


def output_of(root):
    paths = [*files_under(root / OUTPUT), root / "metrics/filter_pairs.json"]
    return {path.relative_to(root): path.read_bytes() for path in paths}


def splits_of(root):
    return {record.name: split for split in SPLITS for record in Split(root / OUTPUT, split)}


def python(root, *words):
    environment = os.environ | {"PYTHONPATH": str(REPO)}
    return subprocess.run([sys.executable, *words], cwd=root, env=environment, timeout=300)


@pytest.fixture(scope="module")
def unbroken(photos, tmp_path_factory):
    root = project(tmp_path_factory.mktemp("unbroken"), photos)
    run_stage(root, "filter_pairs")
    return root


@pytest.mark.slow
def test_the_demo_holds_out_the_captions_that_params_name(smoke):
    output = smoke("filter_pairs") / OUTPUT
    captions = {split: {c for r in Split(output, split) for c in r.captions} for split in SPLITS}
    assert {"green heart", "purple circle"} <= captions["test"] - captions["train"] - captions[
        "val"
    ]
    assert Split(output, "train")[0].image().size == (24, 24)
    assert read_description(output)["credits"]


def test_shards_are_webdatasets_that_agree_with_the_index_and_the_verdicts(unbroken, photos):
    verdicts = pq.read_table(unbroken / OUTPUT / "verdicts.parquet").to_pylist()
    assert {row["image"]: row["split"] for row in verdicts} == splits_of(unbroken)
    tars = sorted(map(str, (unbroken / OUTPUT / "train").glob("*.tar")))
    samples = webdataset.WebDataset(tars, shardshuffle=False)
    for record, sample in zip(Split(unbroken / OUTPUT, "train"), samples, strict=True):
        caption = (photos / record.name).with_suffix(".txt").read_text()
        assert (sample["__key__"], [sample["txt"].decode()]) == (record.key, [caption])
        assert np.array_equal(decode_image(sample["ppm"]), record.image())
        assert np.array_equal(decode_image((photos / record.name).read_bytes(), 24), record.image())


def test_sources_are_counted_apart_and_bad_pairs_are_listed(photos, tmp_path):
    panorama = {"0.jpg": photo(0, (64, 64)), "0.txt": "a wide view of the bay"}
    panorama["0.json"] = json.dumps({"original_width": 900, "original_height": 300})
    files = panorama | {
        "1.jpg": "damaged",
        "1.txt": "a cat",
        "v1.2.jpg": photo(99),
        "v1.2.txt": "a dog",
    }
    root = project(tmp_path, [photos, write(tmp_path, {"0.tar": tar_of(files)}) / "0.tar"])
    metrics = run_stage(root, "filter_pairs")
    assert metrics["sources"] == {"0": {"read": 70, "kept": 70}, "1": {"read": 3, "kept": 1}}
    rows = pq.read_table(root / OUTPUT / "verdicts.parquet").to_pylist()[-3:]
    assert [(row["verdict"], row["reason"]) for row in rows] == [
        ("aspect_ratio", "900 x 300"),
        ("unreadable", "not an image in a known format"),
        ("kept", ""),
    ]
    assert rows[2]["key"].isdigit()


def test_copies_land_on_one_side_and_new_images_move_no_others(unbroken, photos, tmp_path):
    for number in range(70):
        write(tmp_path / "copies", {f"c{number}.jpg": photo(number), f"c{number}.txt": "a red car"})
    before = splits_of(unbroken)
    moved = next(name for name, split in before.items() if split == "train")
    held = (photos / moved).with_suffix(".txt").read_text()
    root = project(tmp_path / "project", [tmp_path / "copies", photos], hold_out=[held])
    run_stage(root, "filter_pairs")
    after = splits_of(root)
    assert all(after[f"c{number}.jpg"] == after[f"{number:03d}.jpg"] for number in range(70))
    assert {name: after[name] for name in before} == before | {moved: "test"}


def test_jpegs_stored_as_they_came_read_back_as_the_decoder_sees_them(tmp_path):
    files = {f"{number}.txt": "a red car" for number in range(40)}
    for number in range(40):
        profile = {"icc_profile": RED_FOR_BLUE} if number % 2 else {}
        files[f"{number}.jpg"] = encoded(picture(number, (200, 150)), **profile)
    root = project(tmp_path / "project", write(tmp_path / "photos", files))
    edit_params(root, {"data.image_size": 128})
    run_stage(root, "filter_pairs")
    for record in (record for split in SPLITS for record in Split(root / OUTPUT, split)):
        assert np.array_equal(record.image(), decode_image(files[record.name]))


def test_cubs_test_classes_are_never_trained_on(tmp_path):
    for number in range(60):
        name = f"00{1 + number % 3}.Bird/{number}"
        write(tmp_path / "cub", {f"images/{name}.jpg": photo(number), f"text/{name}.txt": "a bird"})
    root = project(tmp_path / "project", write(tmp_path / "cub", {"testclasses.txt": "003.Bird"}))
    run_stage(root, "filter_pairs")
    assert {split for name, split in splits_of(root).items() if name[:3] == "003"} == {"test"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"min_words": 50}, r"none of the 70(.|\n)*short_caption took 70.*filter_pairs.min_words"),
        ({"val_share": 1e-6}, r"val 0(.|\n)*raise filter_pairs.val_share"),
    ],
)
def test_too_little_left_names_the_param(photos, tmp_path, changes, message):
    with pytest.raises(TesseraError, match=message):
        run_stage(project(tmp_path, photos, **changes), "filter_pairs")


@pytest.mark.parametrize("cores", [1, 3])
def test_the_output_does_not_depend_on_the_cores(unbroken, photos, tmp_path, monkeypatch, cores):
    monkeypatch.setattr(filtering, "cores", lambda: cores)
    run_stage(project(tmp_path, photos), "filter_pairs")
    assert output_of(tmp_path) == output_of(unbroken)


@pytest.mark.slow
def test_the_output_does_not_depend_on_the_ranks(unbroken, photos, tmp_path):
    edit_params(project(tmp_path, photos), {"distributed.processes_per_machine": 2})
    assert python(tmp_path, "-m", "stages.filter_pairs").returncode == 0
    assert output_of(tmp_path) == output_of(unbroken)


def test_a_rank_reads_only_its_own_shards_of_a_table(photos, tmp_path, monkeypatch):
    rows = "".join(f"{photos}/{n:03d}.jpg,a small boat\n" for n in range(70))
    table = open_source(str(write(tmp_path, {"t.csv": rows}) / "t.csv"))
    filters, scratch = Filters(FilterPairsParams(shard_size=16), 16), Scratch(tmp_path, "t.csv")
    plan_shards([table], filters, World(), scratch)
    for path in tmp_path / "t.csv", *(scratch.parts / name for name in "024"):
        path.unlink()
    monkeypatch.setattr(World, "gather", lambda self, value: [value] * 2)
    second = World(rank=1, machines=2)
    filtering.filter_shards(plan_shards([], filters, second, scratch), filters, second, scratch)
    assert [number for number, _ in scratch.finished_shards()] == [1, 3]


def as_an_earlier_release_left_it(scratch, divided_alike):
    """Its pickles name modules that are gone."""
    (parts,) = scratch.glob("parts-*")
    for path in parts.rename(scratch / "parts").iterdir():
        path.write_bytes(b"cpipeline.sources.gone\nItem\n.")
    plan = read_json(scratch / "plan.json")
    plan["shards"][0]["size"] += not divided_alike
    for name in ("listing.json", "plan.json"):
        write_json(scratch / name, plan)


@pytest.mark.parametrize(
    ("divided_alike", "left"), [(None, [2, 3, 4]), (True, [2, 3, 4]), (False, [0, 1, 2, 3, 4])]
)
@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_finished_shards(
    unbroken, photos, tmp_path, monkeypatch, divided_alike, left
):
    killed = python(project(tmp_path, photos), "-c", KILLED_IN_THIRD_SHARD)
    assert killed.returncode == -signal.SIGKILL
    if divided_alike is not None:
        as_an_earlier_release_left_it(*tmp_path.glob("checkpoints/filter_pairs/*"), divided_alike)
    written, write_shard = [], filtering._write_shard

    def spy(folder, number, *rest):
        written.append(number)
        write_shard(folder, number, *rest)

    monkeypatch.setattr(filtering, "_write_shard", spy)
    run_stage(tmp_path, "filter_pairs")
    assert written == left
    assert output_of(tmp_path) == output_of(unbroken)


def test_shards_made_from_other_files_are_not_resumed(tmp_path):
    source = photo_folder(tmp_path / "photos", 40)
    root = project(tmp_path / "project", source, min_words=10)
    with pytest.raises(TesseraError):
        run_stage(root, "filter_pairs")
    for path in source.glob("*.txt"):
        path.write_text("a small boat lies on the river under a bridge of stone")
    assert run_stage(root, "filter_pairs")["kept"] == 40
