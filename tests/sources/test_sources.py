import json
import os
import pickle

import numpy as np
import pytest
import webdataset
from PIL import Image

from pipeline.core.errors import TesseraError
from pipeline.sources.detect import open_source
from pipeline.sources.images.decode import BadImage
from tests.sources.files import encoded, pairs, photo, picture, tar_of, write

A, B, C = (photo(seed) for seed in range(3))


def listing(source, **options):
    return {item.name: item.captions for item in open_source(str(source), **options)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_caption_a_line_in_any_usual_encoding(tmp_path, encoding):
    write(tmp_path, {"a.jpg": A, "a.txt": "a café’s door \r\n\r\nNA\r\n".encode(encoding)})
    assert listing(tmp_path) == {"a.jpg": ["a café’s door", "NA"]}


def test_nested_folders_as_people_have_them(tmp_path):
    files = {
        "x/y/IMG.1.JPG": A, "x/y/img.1.TXT": "one", "x/y/._IMG.1.JPG": "junk", "x/.DS_Store": "",
        "b.png": B, "b.png.txt": "two", "b.jpg": C, "b.txt": "three", "bare.webp": A,
        "e\u0301.jpg": A, "é.txt": "four", "odd.dat": B, "odd.txt": "five", "README.txt": "hello",
        "__MACOSX/b.jpg": "junk", "notes.csv": "a,b\n1,2\n", "lost.txt": "six", "film.mp4": "",
    }  # fmt: skip
    (loop := write(tmp_path, files) / "x" / "loop").symlink_to(tmp_path)
    assert listing(tmp_path) == {
        "x/y/IMG.1.JPG": ["one"], "b.png": ["two"], "b.jpg": ["three"], "bare.webp": [],
        "e\u0301.jpg": ["four"], "odd.dat": ["five"], "lost.txt": ["six"],
    }  # fmt: skip
    assert listing(tmp_path / "*.png") == listing(tmp_path / "b.png") == {"b.png": ["two"]}
    loop.unlink()
    assert listing(tmp_path / "x/**/*.JPG")["y/IMG.1.JPG"] == ["one"]


def test_a_name_that_is_not_unicode_can_still_be_stored(tmp_path):
    write(tmp_path, {os.fsdecode(b"caf\xe9.jpg"): A, os.fsdecode(b"caf\xe9.txt"): "one"})
    assert listing(tmp_path) == {"caf\ufffd.jpg": ["one"]}
    assert pairs(tmp_path) == [("one", A)]


def test_one_caption_file_in_an_unknown_encoding_stops_nothing(tmp_path):
    write(tmp_path, {"a.jpg": A, "a.txt": "Собака".encode("cp1251"), "b.jpg": B, "b.txt": "two"})
    bad, good = open_source(str(tmp_path))
    with pytest.raises(BadImage, match="a.txt.*filter_pairs.encoding"):
        bad.image()
    assert good.captions == ["two"]


def test_hugging_face_image_folders(tmp_path):
    row = json.dumps({"file_name": "cats/a.jpg", "text": "two"})
    files = {"train/a.jpg": A, "train/metadata.csv": "file_name,additional_feature\na.jpg,one\n"}
    files |= {"test/cats/a.jpg": B, "test/metadata.jsonl": row, "test/unnamed.jpg": C}
    files |= {"test/metadata.csv": "file_name,text\ncats/a.jpg,two\n"}
    assert pairs(write(tmp_path, files)) == [("one", A), ("two", B)]
    assert set(listing(tmp_path)) == {"train/a.jpg", "test/cats/a.jpg", "test/unnamed.jpg"}


def test_flickr8k_as_it_unpacks(tmp_path):
    files = {"Flicker8k_Dataset/1_a.jpg": A, "Flickr8k_text/Flickr_8k.testImages.txt": "1_a.jpg"}
    files["Flickr8k_text/Flickr8k.token.txt"] = "1_a.jpg#0\tDogs run .\n1_a.jpg#1\tA dog .\n"
    files["Flickr8k_text/Flickr8k.lemma.token.txt"] = "1_a.jpg#0\tDog run .\n"
    token = write(tmp_path, files) / "Flickr8k_text/Flickr8k.token.txt"
    assert pairs(token) == pairs(tmp_path) == [("A dog .", A), ("Dogs run .", A)]


@pytest.mark.parametrize(
    ("texts", "split"),
    [
        ("CUB_200_2011/text_c10", {"CUB_200_2011/testclasses.txt": "002.Tern\r\n"}),
        ("cvpr2016_cub/text_c10", {"cvpr2016_cub/testclasses.txt": "002.Tern\n"}),
        ("text", {"test/filenames.pickle": pickle.dumps(["002.Tern/b"], 0)}),
    ],
)
def test_cub_with_its_class_split(tmp_path, texts, split):
    write(tmp_path / "CUB_200_2011/images", {"001.Auk/a.jpg": A, "002.Tern/b.jpg": B})
    write(tmp_path / texts, {"001.Auk/a.txt": "one\ntwo\n", "002.Tern/b.txt": "three\n"})
    with pytest.raises(TesseraError, match="testclasses.txt"):
        pairs(tmp_path, cub_classes="test")
    for source in (write(tmp_path, split), tmp_path / "CUB_200_2011"):
        assert pairs(source, cub_classes="train") == [("one", A), ("two", A)]
        assert pairs(source, cub_classes="test") == [("three", B)]
        assert [item.held_out for item in open_source(str(source))] == [False, True]


@pytest.mark.parametrize("pattern", ["", "*.tar", "*", "{00000..00007}.tar", "0000{0,7}.tar"])
def test_shards_with_gaps_by_folder_glob_or_braces(tmp_path, pattern):
    for number, (caption, data) in {0: ("one\nline", A), 7: ("two", B)}.items():
        with webdataset.TarWriter(str(tmp_path / f"{number:05d}.tar")) as shard:
            about = {"url": "", "original_width": None}  # img2dataset's, whose text is one caption
            shard.write({"__key__": f"{number}", "jpg": data, "txt": caption, "json": about})
        write(tmp_path, {f"{number:05d}.parquet": "", f"{number:05d}_stats.json": "{}"})
    assert pairs(tmp_path / pattern) == [("one line", A), ("two", B)]


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz"])
def test_dots_in_names_and_captions_in_json(tmp_path, name):
    files = {"./d/v1.0.jpg": A, "./d/v1.0.txt": "one", "./d/._v1.0.jpg": "junk"}
    files |= {"./d/v1.1.PNG": B, "./d/v1.1.json": '{"caption": "two"}'}
    write(tmp_path, {name: tar_of(files, "w:gz" if "gz" in name else "w")})
    assert pairs(tmp_path / name) == [("one", A), ("two", B)]


def test_a_cut_shard_gives_what_it_has_and_says_so(tmp_path):
    whole = tar_of({"a.txt": "one", "b.txt": "two", "a.jpg": A, "b.jpg": B})
    write(tmp_path, {"0.tar": whole[: whole.index(B) + 10], "1.tar": "no tar"})
    first, *others = open_source(str(tmp_path))
    assert (first.captions, first.content.read()) == (["one"], A)
    assert [item.name for item in others] == ["b.jpg", "0.tar", "1.tar"]
    assert all(pytest.raises(BadImage, item.image).value.verdict == "unreadable" for item in others)


@pytest.mark.parametrize("as_tar", [True, False])
def test_img2datasets_padding_and_lost_orientation_are_undone(tmp_path, as_tar):
    upright = picture(1, (64, 40))
    padded = Image.new("RGB", (64, 64), "white")
    padded.paste(upright.transpose(Image.Transpose.ROTATE_90), (12, 0))
    exif = json.dumps({"Image Orientation": "Rotated 90 CW"})
    about = {"original_width": 400, "original_height": 640}
    files = {"0.png": encoded(padded, "PNG"), "0.json": json.dumps(about | {"exif": exif})}
    files |= {"1.jpg": photo(2, (64, 64)), "1.json": json.dumps(about), "0.txt": "a", "1.txt": "b"}
    write(tmp_path, {"0.tar": tar_of(files)} if as_tar else files)
    bordered, cropped = open_source(str(tmp_path))
    assert bordered.picture().size == (640, 400)
    assert np.array_equal(bordered.image(), upright)
    assert (cropped.picture().size, cropped.image().size) == ((400, 640), (64, 64))


def test_a_temporary_experiment_finds_the_projects_data(tmp_path, monkeypatch):
    write(tmp_path, {"photos/a.jpg": A, "photos/a.txt": "one", "copy/params.yaml": ""})
    monkeypatch.chdir(tmp_path / "copy")
    monkeypatch.setenv("DVC_ROOT", str(tmp_path))
    assert pairs("photos") == pairs("photos/*.jpg") == [("one", A)]


@pytest.mark.parametrize(
    ("source", "message"),
    [("nowhere", "no source"), ("*.tar", "nothing matches"), ("pipe:cat a", "never a command")],
)
def test_a_source_that_is_not_there(tmp_path, monkeypatch, source, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TesseraError, match=message):
        open_source(source)
