import json
import re
import time

import pytest

from pipeline.core.errors import TesseraError
from pipeline.sources.detect import open_source
from pipeline.sources.prompts import read_prompts
from pipeline.sources.tables import json_stream
from tests.commands import refusal, tessera
from tests.projects import make_project
from tests.sources.catalogues import BY_NAME, CATALOGUES, OF_THEIR_KINDS, TIES
from tests.sources.files import pairs, photo, write
from tests.sources.layouts import (
    ALIKE,
    ONE_EACH,
    PHOTOS,
    PLAIN,
    PUBLIC,
    REPORTED,
    TEXTS,
    UNDECIDED,
    rows,
    shard,
    texts,
)

LAYOUTS = PUBLIC | REPORTED | ALIKE | CATALOGUES | OF_THEIR_KINDS


@pytest.fixture
def root(tmp_path, monkeypatch):
    (tmp_path / "set").mkdir()
    monkeypatch.chdir(tmp_path / "set")
    return tmp_path / "set"


def verdicts(capsys, source):
    tessera("check", "--json", source)
    found = map(json.loads, capsys.readouterr().out.splitlines())
    return [(row["image"], row["verdict"]) for row in found]


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_its_pairs_by_file_and_by_folder(root, name, monkeypatch):
    layout = LAYOUTS[name]
    write(root, layout.files)
    assert pairs(root / layout.source, **layout.options) == layout.pairs
    # As if every JSON value were too large to hold.
    monkeypatch.setattr(json_stream, "SMALL_VALUE", 1)
    monkeypatch.setattr(json_stream, "CHUNK", 1)
    assert pairs(root, **layout.options) == layout.pairs
    assert all(item.image().size for item in open_source(str(root), **layout.options))


@pytest.mark.parametrize("name", UNDECIDED | TIES)
def test_a_tie_stops_and_names_both_choices_and_the_key(root, name):
    layout, key, other, right = (UNDECIDED | TIES)[name]
    source = write(root, layout.files) / layout.source
    assert re.search(rf"{other}.*{right}.*filter_pairs\.{key}", refusal("check", source))
    assert pairs(source, **{key: right}) == ONE_EACH


def test_check_says_which_fields_it_chose(root, capsys):
    tessera("check", write(root, REPORTED["TextCaps"].files))
    assert "images from 'image_path', captions from 'caption_str'" in capsys.readouterr().out


def test_check_names_the_prose_that_a_usual_name_outranked(root, capsys):
    tessera("check", write(root, CATALOGUES["PixArt's data"].files))
    assert "from 'prompt'. There is prose in 'sharegpt4v' too" in capsys.readouterr().out


def test_each_row_of_two_joined_tables_gets_a_verdict_and_both_are_watched(root, capsys):
    notes = f"image_id,text\n7,{TEXTS[0]}\n9,{TEXTS[1]}\n"
    write(
        root, texts("{}.jpg", PHOTOS[:2]) | {"a.csv": "id,file\n7,0.jpg\n8,1.jpg\n", "b.csv": notes}
    )
    assert verdicts(capsys, root) == [
        ("0.jpg", "kept"),
        ("1.jpg", "no_caption"),
        ("b.csv, image_id 9", "missing_image"),
    ]
    assert str(root / "b.csv") in open_source(str(root)).files()


def test_a_table_without_its_images_takes_none_from_another_set(root):
    write(root, {"cats/t.csv": BY_NAME.replace("dog", "cat"), "dogs/t.csv": BY_NAME})
    items = open_source(str(write(root, texts("dogs/im/{}.jpg", PHOTOS))))
    assert [item.captions for item in items if "dogs" in item.content.path] == [[t] for t in TEXTS]


def test_every_row_ends_in_a_verdict(root, capsys):
    table = "image_name| comment_number| comment\n0.jpg| 0| a dog , by day .\n0.jpg| 1|\n"
    table += "1.jpg| 0  a bus on a wet street .\n1| 1| a red bus\n2| 0|\n9| 0| a cat\n"
    assert verdicts(capsys, write(root, PLAIN | {"results.csv": table}) / "results.csv") == [
        ("0.jpg", "kept"),
        ("0.jpg", "no_caption"),
        ("results.csv, row 4", "unreadable"),
        ("1", "kept"),
        ("2", "no_caption"),
        ("9", "missing_image"),
    ]


def test_a_first_row_whose_image_is_missing_is_no_header(root, capsys):
    write(root, PLAIN | {"t.tsv": "7\ta lost cat\n" + rows("", lambda n, a, b: f"{n}\t{a}")})
    assert [verdict for _, verdict in verdicts(capsys, "t.tsv")] == ["missing_image"] + ["kept"] * 3


@pytest.mark.parametrize("name", ["N/A", "#REF!"])
def test_a_first_row_with_a_spoilt_id_gets_a_verdict(root, capsys, name):
    write(root, PLAIN | {"t.csv": f"pic,words\n{name},{TEXTS[0]}\n1,{TEXTS[1]}\n"})
    assert verdicts(capsys, "t.csv") == [(name, "missing_image"), ("1", "kept")]


def test_later_rows_may_lie_in_other_folders_but_namesakes_are_not_taken(root, capsys):
    files = {f"{'cats' if n < 70 else 'dogs'}/{n}.jpg": PHOTOS[0] for n in range(72)}
    files["t.csv"] = "".join(f"{n}.jpg,a small pet\n" for n in range(72))
    assert {verdict for _, verdict in verdicts(capsys, write(root, files) / "t.csv")} == {"kept"}
    write(root, {"dogs/3.jpg": PHOTOS[1]})
    assert verdicts(capsys, "t.csv")[-1] == ("71.jpg", "missing_image")


def test_a_caption_whose_image_is_lost_takes_none_from_another_split(root, capsys):
    files = {"train/images/0.jpg": PHOTOS[0], "val/images/1.jpg": PHOTOS[1]}
    write(root, files | texts("train/text/{}.txt", TEXTS[:2]))
    assert [v for _, v in verdicts(capsys, root)] == ["kept", "missing_image", "no_caption"]


def test_ids_below_the_table_outrank_namesakes_above_it(root):
    write(root.parent, texts("{}.jpg", PHOTOS[::-1]))
    table = rows("image_id,text\n", lambda n, a, b: f"{n},{a}")
    assert pairs(write(root, texts("im/000{}.jpg", PHOTOS) | {"t.csv": table})) == ONE_EACH


@pytest.mark.parametrize("packed", [False, True])
def test_a_json_caption_file_may_be_in_any_encoding_and_a_broken_one_is_named(root, capsys, packed):
    whole = '{"caption": "a small café in the rain"}'
    files = PLAIN | texts("{}.json", [whole.encode("cp1252"), whole[:-1], "{}"])
    found = verdicts(capsys, write(root, shard(files) if packed else files))
    assert [verdict for _, verdict in found] == ["kept", "unreadable", "no_caption"]


def test_files_of_boxes_are_no_captions(root, capsys):
    write(root, {"images/0.jpg": PHOTOS[0], "labels/0.txt": "3 0.5 0.5 0.1 0.1"})
    assert verdicts(capsys, root)[0] == ("images/0.jpg", "no_caption")


def test_paragraphs_are_pointed_out_and_a_key_joins_them(root, tmp_path, capsys, monkeypatch):
    write(root, {"a.jpg": photo(), "a.txt": "A dog lies here.\n\n**Light:**\n- From the left.\n"})
    tessera("check", root)
    assert re.search("look like paragraphs.*filter_pairs.caption_per", capsys.readouterr().out)
    monkeypatch.chdir(make_project(tmp_path / "project", {"filter_pairs.caption_per": "file"}))
    assert verdicts(capsys, root) == [("a.jpg", "kept")]


def test_advice_to_download_fits_the_input(root):
    row = "{0},Pic_{0}.png,https://a.example/x{0}.png,{1}".format
    write(root, {"commons.csv": rows("id,title,url,caption\n", lambda n, a, b: row(n, a))})
    write(root.parent / "flickr8k", PLAIN)  # another set, whose names the ids happen to fit
    assert "--url_col url --caption_col caption" in refusal("check", "commons.csv")
    write(root, texts("got/Pic_{}.png", PHOTOS))
    assert pairs("commons.csv") == ONE_EACH


@pytest.mark.parametrize(
    ("name", "form"),
    [("t.csv", 'image,caption\n0.jpg,"{}"\n1.jpg,a bus\n'), ("t.txt", "0.jpg {}\n1.jpg a bus\n")]
    + [("t.jsonl", '{"file": "0.jpg", "p": "{}"}\n{"file": "1.jpg", "p": "a bus"}\n')],
)
def test_an_enormous_cell_is_refused_and_the_other_rows_are_read(root, capsys, name, form):
    write(root, PLAIN | {name: form.replace("{}", "a dog, " * 200_000)})
    start = time.process_time()
    assert verdicts(capsys, name) == [("0.jpg", "too_large"), ("1.jpg", "kept")]
    assert time.process_time() - start < 5


@pytest.mark.parametrize(("lines", "verdict"), [(300, "kept"), (100_000, "too_large")])
def test_a_cell_of_many_lines_is_one_caption(root, capsys, lines, verdict):
    cell = 'a ""big"" dog, asleep\n' * lines
    write(root, PLAIN | {"t.csv": f'image,caption\n0.jpg,"{cell}"\n1.jpg,a bus\n'})
    assert verdicts(capsys, "t.csv") == [("0.jpg", verdict), ("1.jpg", "kept")]


def test_two_stray_quotes_far_apart_swallow_no_rows(root):
    table = 'id,caption\n0,"a dog\n' + "1,a red bus\n" * 300 + '2,a pipe of 3"\n'
    assert len(pairs(write(root, PLAIN | {"t.csv": table}) / "t.csv")) == 302


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.tsv", "Prompt\tCategory\tNote\nred heart, big\tShapes\t\nblue circle\tShapes\t\n"),
        ("p.csv", 'id,idea\n1,"red heart, big"\n2,blue circle\n'),
        ("p.csv", 'prompt\n"red heart, big"\nblue circle\n'),
        ("p.csv", "red heart, big\nblue circle\n"),
        ("p.csv", 'My ideas\n\nPrompt\n"red heart, big"\nblue circle\n'),
        ("p.csv", 'prompt,\n"red heart, big",\nblue circle,\n'),
        ("p.txt", "red heart, big\n\nblue circle"),
        ("p.jsonl", '{"tag": "a b", "prompt": "red heart, big"}\n{"prompt": "blue circle"}'),
        ("p.json", '["red heart, big", "blue circle"]'),
        ("p.json", '{"name": "mine", "prompts": ["red heart, big", "blue circle"]}'),
        ("p.json", json.dumps({"images": [{"id": 1, "file_name": "a.jpg"}], "annotations": [
            {"image_id": 1, "caption": c} for c in ("red heart, big", "blue circle")]})),
    ],
)  # fmt: skip
def test_prompts_come_from_tables_and_from_lines(root, name, content):
    assert read_prompts(write(root, {name: content}) / name) == ["red heart, big", "blue circle"]


def test_a_text_file_of_prompts_is_never_a_table_and_a_tie_stops(root):
    write(root, dict.fromkeys(["p.txt", "p.csv"], "one,two\na red bus,a blue car\n"))
    assert read_prompts(root / "p.txt") == ["one,two", "a red bus,a blue car"]
    with pytest.raises(TesseraError, match="'one', 'two'.*Name it `caption`"):
        read_prompts(root / "p.csv")
