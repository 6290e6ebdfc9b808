"""Sources of several kinds at once. Every file that holds data is read, or named in a warning."""
# ruff: noqa: E501

import base64
import io
import json
import pickle

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.sources.base import Absent, Deferred, SourceOptions
from pipeline.sources.detect import describe, open_source
from pipeline.sources.samples import open_samples
from tests.commands import tessera
from tests.projects import make_project, run_stage
from tests.sources.catalogues import BY_NAME, CATALOGUES, LABELS, OF_THEIR_KINDS
from tests.sources.files import pairs, photo, photo_folder, tar_of, write
from tests.sources.layouts import (
    ALIKE,
    EDGES,
    ONE_EACH,
    OTHERS,
    PHOTOS,
    PLAIN,
    PUBLIC,
    REPORTED,
    TEXTS,
    Published,
    listed,
    photos,
    rows,
    shard,
    texts,
)


def parquet(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


PAIRS, EMBEDDED = PLAIN | texts("{}.txt"), parquet(image=PHOTOS, text=TEXTS)
URLS = rows("url,caption\n", lambda n, a, b: f"https://a.example/x{n}.jpg,{a}")
LOGO, MOTTO = photo(9), "the logo of this set"
ROW = {"file_name": "logo.jpg", "text": MOTTO}
STRAY_PAIRS = {
    "a pair": {"samples/logo.jpg": LOGO, "samples/logo.txt": MOTTO},
    "a pair at the top": {"logo.jpg": LOGO, "logo.txt": MOTTO},
    "metadata": {"samples/logo.jpg": LOGO, "samples/metadata.jsonl": json.dumps(ROW)},
    "a tar": {"extra.tar": tar_of({"logo.jpg": LOGO, "logo.txt": MOTTO})},
    "Parquet": {"extra.parquet": parquet(image=[LOGO], text=[MOTTO])},
}
SETS = PUBLIC | REPORTED | ALIKE | CATALOGUES | OF_THEIR_KINDS
SETS |= {"Parquet": Published({"data/0.parquet": EMBEDDED}), "tars": Published(shard(PAIRS))}


def captioned(source, **options):
    """As `pairs`, for those whose image is there."""
    items = (item for item in open_source(str(source), **options) if item.captions)
    found = (item for item in items if not isinstance(item.content, Absent))
    return sorted((text, item.content.read()) for item in found for text in item.captions)


@pytest.fixture
def tmp_path(tmp_path):
    """A table may look for its images in the folders beside its own, which are other tests'."""
    return tmp_path / "own"


@pytest.fixture
def bucket():
    """Puts files at a URL, and returns it."""
    memory = fsspec.filesystem("memory")

    def put(files):
        for name, data in files.items():
            memory.pipe(f"/mixed/{name}", data.encode() if isinstance(data, str) else data)
        return "memory://mixed"

    yield put
    if memory.exists("/mixed"):
        memory.rm("/mixed", recursive=True)


@pytest.mark.slow
@pytest.mark.parametrize("stray", ["an image", *STRAY_PAIRS])
def test_no_stray_file_changes_how_a_set_is_read(tmp_path, monkeypatch, stray):
    files = STRAY_PAIRS.get(stray, {"banner.png": LOGO})
    for number, (name, layout) in enumerate(SETS.items()):
        if layout.options:  # a key would be for the stray table too
            continue
        monkeypatch.chdir(root := write(tmp_path / str(number) / "set", layout.files | files))
        found = captioned(root)
        assert [pair for pair in found if pair[1] != LOGO] == layout.pairs, name
        assert (MOTTO, LOGO) in found or stray == "an image", name


@pytest.mark.parametrize("pattern", ["", "*", "**/*"])
def test_tars_parquet_and_loose_pairs_are_all_read(tmp_path, capsys, pattern):
    files = shard(PAIRS) | {"t.parquet": parquet(image=EDGES, text=OTHERS)}
    write(tmp_path, files | STRAY_PAIRS["a pair at the top"])
    expected = [*ONE_EACH, *zip(OTHERS, EDGES, strict=True), (MOTTO, LOGO)]
    assert pairs(tmp_path / pattern) == sorted(expected)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    "again",
    [shard(PAIRS), {"a.tgz": tar_of(texts("{}.txt"), "w:gz")}, {"t.parquet": EMBEDDED}]
    + [{"t.csv": BY_NAME}, {"t.csv": LABELS}],
    ids=["tar", "tar of texts", "Parquet", "captions", "labels"],
)
def test_a_file_that_repeats_the_loose_pairs_is_left_out_and_named(tmp_path, capsys, again):
    assert pairs(write(tmp_path, PAIRS | again)) == ONE_EACH
    assert f"warning: left out {tmp_path / next(iter(again))}: " in capsys.readouterr().err


def test_a_preview_does_not_stand_for_its_tar(tmp_path):
    write(tmp_path, shard(PAIRS) | {"samples/0.jpg": PHOTOS[0], "samples/0.txt": TEXTS[0]})
    assert set(pairs(tmp_path)) == set(ONE_EACH)


def test_a_caption_file_outranks_the_row_of_its_image_alone(tmp_path):
    write(tmp_path, PLAIN | {"t.csv": BY_NAME, "0.txt": MOTTO})
    assert pairs(tmp_path) == sorted([(MOTTO, PHOTOS[0]), *zip(TEXTS[1:], PHOTOS[1:], strict=True)])


UNREAD = {
    "urls.csv": (URLS, "img2dataset --url_list"),
    "urls.json": (listed(lambda n, a, b: {"url": f"https://a.example/{n}", "text": a}), "URLs"),
    "images.zip": (b"PK\3\4", "unpack"),
    "captions.xlsx": (b"PK\3\4", "CSV"),
    "train.tfrecord-00000-of-00002": (b"", "save them as files"),
    "broken.parquet": (b"PAR1", "damaged"),
}


@pytest.mark.parametrize("beside", STRAY_PAIRS)
def test_each_file_that_is_not_read_is_named_with_the_reason(tmp_path, capsys, beside):
    write(tmp_path, STRAY_PAIRS[beside] | {name: data for name, (data, _) in UNREAD.items()})
    assert pairs(tmp_path) == [(MOTTO, LOGO)]
    warnings = capsys.readouterr().err.split("warning: left out ")
    for name, (_, why) in UNREAD.items():
        assert any(w.startswith(f"{tmp_path / name}: ") and why in w for w in warnings), name


def test_a_broken_link_to_a_table_stops_no_other_pairs(tmp_path, capsys):
    for name in ("a.csv", "b.parquet"):
        (write(tmp_path, PAIRS) / name).symlink_to(tmp_path / "gone")
    assert pairs(tmp_path) == ONE_EACH
    assert f"left out {tmp_path / 'b.parquet'}" in capsys.readouterr().err


def test_check_describes_each_member_and_counts_what_is_left_out(tmp_path, capsys):
    files = shard(PAIRS) | STRAY_PAIRS["a pair"] | {"a.zip": b"", "b.tar.zst": b""}
    tessera("check", write(tmp_path, files | {"t.csv": BY_NAME}))
    out, err = capsys.readouterr()
    assert "(webdataset+folder): 4 images, 4 pairs" in out
    assert "shard.tar: images from 'jpg', captions from 'txt'" in out and "'.txt' files" in out
    assert "a.zip and 1 more: unpack" in err and "t.csv: its first rows have no captions" in err


@pytest.mark.parametrize(("table", "name"), [("metadata.csv", "{}.txt"), ("t.csv", "text/{}.txt")])
def test_caption_files_that_a_table_outranks_get_a_warning(tmp_path, capsys, table, name):
    assert pairs(write(tmp_path, PLAIN | {table: BY_NAME} | texts(name, OTHERS))) == ONE_EACH
    assert f"any caption file of an image in {tmp_path / table}" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["inner.tar", "inner.parquet"])
def test_data_that_is_packed_into_a_tar_is_named(tmp_path, capsys, name):
    assert pairs(write(tmp_path, shard(PAIRS, {name: EMBEDDED}))) == ONE_EACH
    assert f"shard.tar: {name}: " in capsys.readouterr().err


def test_what_lies_among_tars_at_a_url_is_named(bucket, capsys):
    url = bucket(shard(PAIRS) | {"t.parquet": EMBEDDED, "a.zip": b""} | STRAY_PAIRS["a pair"])
    assert pairs(url) == ONE_EACH
    warnings = capsys.readouterr().err
    assert all(name in warnings for name in ("t.parquet", "a.zip", "samples/logo.jpg"))


def test_the_files_that_come_with_a_set_get_no_warning(tmp_path, bucket, capsys):
    files = {"0.tar": tar_of(PAIRS), "0.parquet": b"", "0_stats.json": '{"count": 3}'}
    files |= {"README.txt": "See\nhttps://a.example/x", "train.txt": "0.jpg\n1.jpg\n"}
    files["terms.txt"] = (
        "You may use it, copy it, and share it\nfor any aim, at no cost, for all time\n"
    )
    assert pairs(write(tmp_path, files)) == pairs(bucket(files)) == ONE_EACH
    assert not capsys.readouterr().err


def test_a_large_document_is_opened_only_if_captions_are_lacking(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.sources.detection.candidates.LARGEST_DOCUMENT", 10)
    write(tmp_path, PLAIN | {"t.json": listed(lambda n, a, b: {"file": f"{n}.jpg", "text": a})})
    assert pairs(tmp_path) == ONE_EACH
    layout = describe(str(write(tmp_path, texts("{}.txt"))), SourceOptions())
    assert list(layout.left_out.first.values()) == [str(tmp_path / "t.json")]


@pytest.mark.slow
def test_filter_pairs_reads_a_mixture_and_warns_of_the_rest(tmp_path, capsys):
    source = write(photo_folder(tmp_path / "set", 40), {"urls.csv": URLS})
    write(source, shard({"a.jpg": photo(77), "a.txt": MOTTO}))
    root = make_project(tmp_path / "project", {"data.source": str(source)})
    assert run_stage(root, "filter_pairs")["kept"] == 41
    assert f"warning: left out {source / 'urls.csv'}" in capsys.readouterr().err


def test_images_without_captions_are_scored_beside_a_stray_one(tmp_path):
    write(tmp_path, {"t.parquet": parquet(image=PHOTOS, seed=[1, 2, 3]), "banner.png": LOGO})
    assert [i.content.read() for i in open_samples(str(tmp_path), "GENERATED")] == [*PHOTOS, LOGO]


def assert_deferred(source):
    """No photo is in what the first rank would pickle, and the others get each from it."""
    parts = open_source(str(source)).parts(2)
    pickles = [pickle.dumps(part if isinstance(part, Deferred) else list(part)) for part in parts]
    forms = [form[-40:] for data in PHOTOS for form in (data, base64.b64encode(data))]
    assert not any(form in pickled for pickled in pickles for form in forms)
    items = [item for pickled in pickles for item in pickle.loads(pickled)]
    assert set(PHOTOS) <= {item.content.read() for item in items}


IN_BASE64 = listed(lambda n, a, b: {"image": base64.b64encode(PHOTOS[n]).decode(), "text": a})
NAMED = {"a.csv": f"file,text\nlogo.jpg,{MOTTO}\n", "logo.jpg": LOGO}


@pytest.mark.parametrize("beside", [{"banner.png": LOGO}, NAMED, *STRAY_PAIRS.values()])
@pytest.mark.parametrize(
    "packed",
    [{"t.parquet": EMBEDDED}, {"metadata.parquet": EMBEDDED}, {"t.json": IN_BASE64}]
    + [CATALOGUES["Chinese-CLIP's files"].files, {"t.tgz": tar_of(PAIRS, "w:gz")}],
    ids=["Parquet", "metadata", "base64", "joined", "tar"],
)
def test_embedded_images_are_left_to_the_rank_that_filters_them(tmp_path, packed, beside):
    assert_deferred(write(tmp_path, packed | beside))


def test_so_are_those_at_a_url_after_a_table_of_names(bucket):
    assert_deferred(bucket(NAMED | {"b.parquet": EMBEDDED}))


def test_so_are_those_of_an_array(tmp_path):
    tmp_path.mkdir()
    np.save(tmp_path / "batch.npy", np.zeros((5, 32, 32, 3), np.uint8))
    (part,) = open_source(str(tmp_path / "batch.npy")).parts(2)
    assert len(pickled := pickle.dumps(part)) < 32 * 32 * 3
    assert len(list(pickle.loads(pickled))) == 5


RUSSIAN = ["рыжая собака на диване", "красный автобус под дождём", "тарелка риса с фасолью"]
IN_RUSSIAN = sorted(zip(RUSSIAN, PHOTOS, strict=True))
CP1251 = [text.encode("cp1251") for text in RUSSIAN]
LINES = [f"{a}\n{b}\n" for a, b in zip(TEXTS, OTHERS, strict=True)]


def json_files(name, make, encoding="utf-8"):
    dumped = [json.dumps(make(n), ensure_ascii=False).encode(encoding) for n in range(3)]
    return texts(name, dumped)


# fmt: off
KEYS = {
    "a caption a line": Published(PLAIN | texts("{}.txt", LINES), "", sorted(zip(TEXTS + OTHERS, PHOTOS * 2, strict=True))),
    "a caption a file": Published(PLAIN | texts("{}.txt", LINES), "", sorted((" ".join(t.split()), p) for t, p in zip(LINES, PHOTOS, strict=True)), {"caption_per": "file"}),
    "the encoding of texts": Published(PLAIN | texts("{}.txt", CP1251), "", IN_RUSSIAN, {"encoding": "cp1251"}),
    "the encoding of other extensions": Published(PLAIN | texts("{}.cap", CP1251), "", IN_RUSSIAN, {"encoding": "cp1251"}),
    "the encoding of texts apart": Published(photos("im/{}.jpg") | texts("text/{}.txt", CP1251), "", IN_RUSSIAN, {"encoding": "cp1251"}),
    "the encoding of JSON": Published(PLAIN | json_files("{}.json", lambda n: {"caption": RUSSIAN[n]}, "cp1251"), "", IN_RUSSIAN, {"encoding": "cp1251"}),
    "the encoding of bytes in a table": Published(PLAIN | {"t.parquet": parquet(file=list(PLAIN), caption=CP1251)}, "", IN_RUSSIAN, {"encoding": "cp1251"}),
    "a field of JSON over a text": Published(PLAIN | texts("{}.txt", OTHERS) | json_files("{}.json", lambda n: {"long": TEXTS[n]}), options={"caption_column": "long"}),
    "a nested field over `captions`": Published(PLAIN | json_files("{}.json", lambda n: {"captions": [OTHERS[n]], "by": {"me": TEXTS[n]}}), options={"caption_column": "by.me"}),
    "one of two texts": Published(PLAIN | texts("{}.txt", OTHERS) | texts("{}.blip.txt"), options={"caption_column": "blip.txt"}),
    "a column over a text": Published(PLAIN | texts("{}.txt", OTHERS) | {"t.csv": BY_NAME.replace("caption", "long")}, options={"caption_column": "long"}),
    "one of two images": Published(texts("{}.jpg", EDGES) | photos("{}.webp") | texts("{}.txt"), options={"image_column": "webp"}),
    "a folder for texts": Published(texts("left/{}.jpg", EDGES) | photos("right/{}.jpg") | texts("text/{}.txt"), options={"image_root": "right"}),
    "a folder for a table": Published(texts("left/{}.jpg", EDGES) | photos("right/{}.jpg") | {"t.csv": BY_NAME}, options={"image_root": "right"}),
    "a field of a list of images": Published(texts("a{}.jpg", EDGES) | photos("b{}.jpg") | {"captions.json": json.dumps({
        "images": [{"id": n, "file_name": f"a{n}.jpg", "edited": f"b{n}.jpg"} for n in range(3)],
        "annotations": [{"image_id": n, "caption": TEXTS[n]} for n in range(3)]})}, options={"image_column": "edited"}),
}
# fmt: on


@pytest.mark.parametrize("name", KEYS)
def test_a_key_means_the_same_in_a_folder_a_tar_and_at_a_url(tmp_path, bucket, capsys, name):
    files, _, expected, options = KEYS[name]
    packed = shard(files)
    for source in write(tmp_path / "a", files), write(tmp_path / "b", packed), bucket(packed):
        assert captioned(source, **options) == expected, source
    assert "no such field" not in capsys.readouterr().err


@pytest.mark.parametrize("files", [PAIRS, shard(PAIRS)], ids=["folder", "tar"])
@pytest.mark.parametrize("key", ["image_column", "caption_column"])
def test_a_key_that_names_nothing_in_a_source_gets_a_warning(tmp_path, capsys, files, key):
    assert pairs(write(tmp_path, files), **{key: "misspelt"}) == ONE_EACH
    assert f"warning: left out filter_pairs.{key}: " in capsys.readouterr().err


def test_image_root_may_lie_outside_a_folder_of_caption_files(tmp_path):
    write(tmp_path, photos("far/{}.jpg") | texts("text/{}.txt"))
    assert pairs(tmp_path / "text", image_root=str(tmp_path / "far")) == ONE_EACH


@pytest.mark.parametrize(
    "name",
    ["license-plate-01", "notes on a desk", "classes.2019", "readme", "credits", "labels_3"]
    + ["LICENSE-PLATE", "copying-machine", "caption-this"],
)
def test_a_caption_file_may_have_any_name(tmp_path, name):
    files = {f"images/{name}.jpg": LOGO, f"captions/{name}.txt": MOTTO}
    assert pairs(write(tmp_path, files)) == [(MOTTO, LOGO)]


@pytest.mark.parametrize("name", ["license-plates.json", "readme-shots.txt", "dilemmas.json"])
def test_so_may_a_table(tmp_path, name):
    table = listed(lambda n, a, b: {"file": f"{n}.jpg", "text": a}) if "json" in name else BY_NAME
    assert pairs(write(tmp_path, PLAIN | {name: table})) == ONE_EACH


def test_a_lost_caption_gets_a_verdict_and_a_licence_is_none(tmp_path):
    about = ["README.roboflow.txt", "LICENSE-2.0.txt", "license-mit.txt", "notes.txt"]
    files = dict.fromkeys([*about, "license-plate-02.txt"], MOTTO) | {"images/notes.jpg": LOGO}
    found = {item.name: item.captions for item in open_source(str(write(tmp_path, files)))}
    assert found == {"license-plate-02.txt": [MOTTO], "images/notes.jpg": []}
