import json
import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from tessera.cli import main
from tests.projects import make_project
from tests.sources.files import encoded, photo, photo_folder, picture, write

HOSTILE = "a \x1b]0;red\x07 car on the road"


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"a.png": encoded(picture(0, (300, 200)), "PNG"), "wide.jpg": photo(1, (200, 40))}
    files["a.txt"] = f"{HOSTILE}\nok\nun chat noir\nIMG_0042.JPG\n" + "long " * 3000
    files |= {"tiny.jpg": photo(2, (8, 8)), "bad.jpg": "text", "bare.jpg": photo(3)}
    files |= {f"{name}.txt": "a red car" for name in ("wide", "tiny", "bad", "lost")}
    return write(tmp_path / "photos", files)


def check(capsys, *arguments):
    main(["check", "--json", *map(str, arguments)])
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def test_every_verdict_outside_a_project(source, capsys):
    assert [(r["image"], r["width"], r["height"], r["verdict"]) for r in check(capsys, source)] == [
        ("a.png", 300, 200, "kept"),
        ("a.png", 300, 200, "short_caption"),
        ("a.png", 300, 200, "not_english"),
        ("a.png", 300, 200, "boilerplate"),
        ("a.png", 300, 200, "too_large"),
        ("bad.jpg", None, None, "unreadable"),
        ("bare.jpg", 48, 40, "no_caption"),
        ("lost.txt", None, None, "missing_image"),
        ("tiny.jpg", 8, 8, "too_small"),
        ("wide.jpg", 200, 40, "aspect_ratio"),
    ]


def test_save_writes_whole_images_that_never_join_the_source(source, capsys):
    kept, *dropped = rows = check(capsys, source, "--save", source / "saved")
    assert np.array_equal(Image.open(kept["saved"]), picture(0, (300, 200)))
    assert not any("saved" in row for row in dropped)
    assert check(capsys, source, "--save", source / "saved") == rows
    with pytest.raises(SystemExit, match="Give a new folder"):
        check(capsys, source, "--save", source)


def test_the_summary_has_counts_examples_and_remedies(source, capsys):
    main(["check", str(source)])
    text = capsys.readouterr().out
    assert "6 images, 10 pairs" in text and "\x1b" not in text
    assert 'wide.jpg "a red car" (200 x 40)' in text and "filter_pairs.max_aspect_ratio" in text


def test_a_projects_params_apply(source, tmp_path, capsys):
    make_project(tmp_path, {"filter_pairs.max_aspect_ratio": 5})
    assert check(capsys, source)[-1]["verdict"] == "kept"


def test_workers_keep_the_order(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("tessera.commands.check.cores", lambda: 2)
    rows = check(capsys, photo_folder(tmp_path, 70))
    assert [row["image"] for row in rows] == [f"{number:03d}.jpg" for number in range(70)]


def test_an_empty_folder_is_an_error(tmp_path, capsys):
    with pytest.raises(SystemExit, match="holds no images"):
        check(capsys, tmp_path)


def test_a_terminal_without_a_captions_characters_gets_escapes(tmp_path):
    Image.new("RGB", (64, 64)).save(tmp_path / "a.png")
    (tmp_path / "a.txt").write_text("a man in a café", encoding="utf-8")
    command = [sys.executable, "-m", "tessera", "check", tmp_path]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert rb"a man in a caf\xe9" in subprocess.check_output(command, env=environment)
