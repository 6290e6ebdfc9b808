import base64
import csv
import io
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.core.errors import TesseraError
from pipeline.sources.detect import open_source
from pipeline.sources.files import text
from pipeline.sources.images.decode import BadImage
from pipeline.sources.tables import json_stream
from tests.sources.files import pairs, photo, write

CAPTIONS = ["A café, with the baker’s piñata", 'The "big" dog; asleep', "NA", "null"]
NAMES = [f"images/{letter}.jpg" for letter in "abcd"]
PHOTOS = [photo(seed) for seed in range(4)]
ROWS = list(zip(NAMES, CAPTIONS, strict=True))
CLEAN = sorted(zip(CAPTIONS, PHOTOS, strict=True))


@pytest.fixture
def root(tmp_path):
    return write(tmp_path / "set", dict(zip(NAMES, PHOTOS, strict=True)))


def table(rows=ROWS, header=("image", "caption"), **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **{"lineterminator": "\n", **dialect}).writerows(
        [header, *rows][not header :]
    )
    return buffer.getvalue()


def lines(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def coco(names=NAMES, **dumping):
    images = [{"id": number, "file_name": name} for number, name in enumerate(names)]
    notes = [{"image_id": number, "caption": f"{c} \n"} for number, c in enumerate(CAPTIONS)]
    document = {"info": {"year": 2017}, "annotations": notes[::-1], "images": images}
    return json.dumps(document, ensure_ascii=False, **dumping)


RECORDS = [{"file_name": name, "text": caption} for name, caption in ROWS]
FORMS = {
    "plain.csv": table(),
    "tabs.tsv": table(delimiter="\t"),
    "tabs named.csv": table(delimiter="\t"),
    "semicolons.csv": table(delimiter=";"),
    "excel.csv": "sep=;\n" + table(delimiter=";"),
    "bars.csv": "image_name| comment_number| comment\n"
    + "".join(f"{n}| 0| {c}\n" for n, c in ROWS),
    "all quoted.csv": table(quoting=csv.QUOTE_ALL),
    "backslash quotes.csv": table(doublequote=False, escapechar="\\", quoting=csv.QUOTE_ALL),
    "single quotes.csv": table(quotechar="'", quoting=csv.QUOTE_ALL),
    "unquoted.csv": "image,caption\n" + "".join(f"{n},{c}\n" for n, c in ROWS),
    "unquoted, reversed.csv": "caption,image\n" + "".join(f"{c},{n}\n" for n, c in ROWS),
    "title.csv": "Photos, spring 2024\n\n" + table(),
    "padded title.csv": "My photos;\n;\n" + table(delimiter=";"),
    "no header.csv": table(header=()),
    "no header, title.csv": "My photos\n" + table(header=()),
    "no header, reversed.tsv": table([row[::-1] for row in ROWS], (), delimiter="\t"),
    "no header, numbered.csv": table([(i, *row) for i, row in enumerate(ROWS[:2] * 1)], ())
    + table([(9, *row) for row in ROWS[2:]], ()),
    "no header, title of two cells.csv": "Captions, 2024\n" + table(header=()),
    "no header, semicolons.csv": table([row[::-1] for row in ROWS], (), delimiter=";"),
    "bracketed title.csv": "[ My photos ]\n" + table(),
    "annotated.jsonl": lines(record | {"annotations": []} for record in RECORDS),
    "empty rows.csv": "\n" + table().replace("\nimages", "\n,\n\nimages") + ",\n \n",
    "total.csv": table() + "Total,\n",
    "joined.csv": table(ROWS[:2]) + "\ufeff" + table(ROWS[2:]),
    "upper.CSV": table(header=(" File Name", "TEXT ")),
    "own names.csv": table(header=("Bild", "Beschreibung")),
    "indexed.csv": table(
        [(i, *row, "x y") for i, row in enumerate(ROWS)], ("", "path", "text", "title")
    ),
    "breaks.csv": table([(n, c.replace(" ", "\n", 2)) for n, c in ROWS]),
    "lists.csv": table([(n, [c]) for n, c in ROWS]),
    "backslashes.csv": table([(".\\" + n.replace("/", "\\"), c) for n, c in ROWS]),
    "upper paths.csv": table([(n.upper(), c) for n, c in ROWS]),
    "windows paths.csv": table([("C:\\Users\\me\\" + n.replace("/", "\\"), c) for n, c in ROWS]),
    "bare names.csv": table([(n[7:], c) for n, c in ROWS]),
    "no extensions.csv": table([(n[:-4], c) for n, c in ROWS]),
    "junk.csv": table([*ROWS, ("images/._a.jpg", "junk")]),
    "with urls.csv": table(
        [("https://a.example/1.jpg", *r) for r in ROWS], ("url", "file", "text")
    ),
    "Flickr8k.token.txt": "".join(f"{n[7:]}#0\t{c}\n" for n, c in ROWS),
    "results_20130124.token": "".join(f"{n[7:]}#4 {c}\n" for n, c in ROWS),
    "rows.jsonl": "\n" + lines(RECORDS) + "\n",
    "mixed keys.jsonl": lines([*RECORDS[:3], {"File_Name": NAMES[3], "TEXT": [CAPTIONS[3]]}]),
    "lines.json": lines(RECORDS),
    "list.json": json.dumps(RECORDS, ensure_ascii=False, indent=1),
    "mapping.json": json.dumps(dict(ROWS), ensure_ascii=False),
    "coco.json": coco(),
    "coco with a last comma.json": coco()[:-1] + ",}",
    "coco indented.json": coco(indent=2),
    "karpathy.json": json.dumps(
        {
            "images": [
                {"filepath": "images", "filename": n[7:], "sentences": [{"raw": c}]}
                for n, c in ROWS
            ]
        }
    ),
    "base64.jsonl": lines(
        {"image": base64.b64encode(data).decode(), "caption": caption} for caption, data in CLEAN
    ),
}
SAVINGS = {
    "utf-8": lambda content: content.encode(),
    "mark": lambda content: content.encode("utf-8-sig"),
    "utf-16": lambda content: content.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda content: content.encode("utf-16-be"),
    "windows": lambda content: content.replace("\n", "\r\n").replace("\ufeff", "").encode("cp1252"),
    "old mac": lambda content: content.replace("\n", "\r").encode(),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_pairs_however_it_is_saved(root, name):
    for saving, save in SAVINGS.items():
        write(root, {saving + name: save(FORMS[name])})
        assert pairs(root / (saving + name)) == CLEAN, saving


@pytest.mark.parametrize(
    "images",
    [NAMES, PHOTOS, [{"bytes": data, "path": None} for data in PHOTOS]]
    + [[{"bytes": None, "path": name} for name in NAMES]],
    ids=["paths", "bytes", "hugging face", "hugging face paths"],
)
def test_parquet(root, images):
    pq.write_table(pa.table({"Image": images, "Caption": CAPTIONS}), root / "t.parquet")
    assert pairs(root / "t.parquet") == CLEAN


def test_a_folder_of_parquet_files_is_one_source(tmp_path):
    for number, (caption, data) in enumerate(CLEAN):
        pq.write_table(pa.table({"jpg": [data], "txt": [caption]}), tmp_path / f"{number}.parquet")
    assert pairs(tmp_path) == pairs(tmp_path / "*.parquet") == CLEAN


@pytest.mark.parametrize("seed", range(20))
def test_what_the_csv_module_writes_is_read_back(root, seed):
    rng = random.Random(seed)
    pieces = ["dog", "a b", ",", ";", "\t", "|", '"', '""', "'", "\n", "\\", "é", " "]
    captions = ["".join(rng.choices(pieces, k=8)) + "x" for _ in NAMES]
    rows = list(zip(NAMES, captions, strict=True))
    write(root, {"t.csv": table(rows, delimiter=rng.choice(",;\t|"))})
    expected = [" ".join(caption.split()) for caption in captions]
    assert pairs(root / "t.csv") == sorted(zip(expected, PHOTOS, strict=True))


@pytest.mark.parametrize(
    ("content", "caption"),
    [
        ("x.jpg,a dog, running fast\n", "a dog, running fast"),
        ("a dog, running fast,x.jpg\n", "a dog, running fast"),
        ('"x, 1.jpg",a dog\n', "a dog"),
        ('x.jpg,"a dog\nsee b.jpg, too"\n', "a dog see b.jpg, too"),
    ],
)
def test_commas_in_a_table_of_one_row(root, content, caption):
    write(root, {"t.csv": content, "x.jpg": PHOTOS[0], "x, 1.jpg": PHOTOS[0]})
    assert pairs(root / "t.csv") == [(caption, PHOTOS[0])]


def test_a_stray_quote_swallows_no_rows(root):
    captions = ['"A dog that barks', "a cat", 'a ruler of 12"', '"Big" Ben']
    write(root, {"t.tsv": "".join(f"{n}\t{c}\n" for n, c in zip(NAMES, captions, strict=True))})
    assert pairs(root / "t.tsv") == sorted(zip(captions, PHOTOS, strict=True))


@pytest.mark.parametrize("header", [("image", "caption"), ()])
@pytest.mark.parametrize("caption", ["https://example.com/a", "IMG_0042.JPG"])
def test_captions_may_look_like_addresses_and_files(root, header, caption):
    write(root, {"t.csv": table([(NAMES[0], caption)], header)})
    assert pairs(root / "t.csv") == [(caption, PHOTOS[0])]


def test_scattered_rows_of_an_image_make_one_item(root):
    write(root, {"t.csv": table([(NAMES[1], "one"), (NAMES[0], "two"), (NAMES[1], "three")])})
    items = [(item.name, item.captions) for item in open_source(str(root / "t.csv"))]
    assert items == [(NAMES[1], ["one", "three"]), (NAMES[0], ["two"])]


def test_params_name_other_columns(root):
    rows = [(NAMES[0], "not this one", name, caption) for name, caption in ROWS]
    write(
        root,
        {"t.csv": table(rows, ("image", "caption", "Crop", "Alt 2")), "n.csv": table(rows, ())},
    )
    assert pairs(root / "t.csv", image_column="crop", caption_column="alt_2") == CLEAN
    assert pairs(root / "n.csv", image_column="3", caption_column="4") == CLEAN
    with pytest.raises(TesseraError, match="caption_column.*'Alt 2'"):
        pairs(root / "t.csv", caption_column="nothing")
    with pytest.raises(TesseraError, match="Set filter_pairs.caption_column"):
        pairs(root / "n.csv")


@pytest.mark.parametrize(
    ("encoding", "caption"),
    [("cp1251", "Собака"), ("gbk", "瞪际风蓖"), ("cp932", "蝶花表ス"), ("cp949", "죽돈씨 복숩")]
    + [("mac_roman", "a café"), ("cp850", "a café"), ("cp932", "奉綴表イギセス")],
)
def test_other_code_pages_are_asked_for_and_not_guessed(root, encoding, caption):
    write(root, {"t.csv": table([(NAMES[0], caption)]).encode(encoding)})
    with pytest.raises(TesseraError, match="t.csv: line 2 .*filter_pairs.encoding"):
        pairs(root / "t.csv")
    assert pairs(root / "t.csv", encoding=encoding) == [(caption, PHOTOS[0])]


def test_values_and_characters_may_straddle_chunks(root, monkeypatch):
    monkeypatch.setattr(json_stream, "CHUNK", 3)
    monkeypatch.setattr(text, "CHUNK", 3)
    assert pairs(write(root, {"c.json": coco()}) / "c.json") == CLEAN


def test_coco_finds_the_folder_that_its_name_gives(tmp_path):
    names = [name[7:] for name in NAMES]
    write(tmp_path, {"annotations/captions_val2017.json": coco(names)})
    write(tmp_path / "images/val2017", dict(zip(names, PHOTOS, strict=True)))
    write(tmp_path / "images/train2017", dict.fromkeys(names, photo(9)))
    assert pairs(tmp_path / "annotations/captions_val2017.json") == pairs(tmp_path) == CLEAN
    other = write(tmp_path, {"annotations/mine.json": coco(names)}) / "annotations/mine.json"
    with pytest.raises(TesseraError, match="train2017.*val2017.*image_root"):
        pairs(other)
    assert pairs(other, image_root=str(tmp_path / "images/val2017")) == CLEAN


def test_bad_rows_are_items_with_a_reason(root):
    records = [RECORDS[0], {"file_name": "gone.jpg", "text": "x"}, {"text": "no file"}]
    write(root, {"t.jsonl": lines(records) + '{"file_name": \n' + lines(RECORDS[1:2])})
    _, *bad, last = open_source(str(root / "t.jsonl"))
    verdicts = [pytest.raises(BadImage, item.image).value.verdict for item in bad]
    assert verdicts == ["missing_image", "missing_image", "unreadable"]
    assert (bad[2].name, last.captions) == ("t.jsonl, line 4", [CAPTIONS[1]])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "cc.tsv",
            "a dog\thttp://a.example/1.jpg\n",
            r"printf 'caption\\turl(.|\n)*img2dataset --",
        ),
        (
            "t.csv",
            "Image_URL,TEXT\nhttp://a.example/1,a dog\n",
            "--url_col Image_URL --caption_col TEXT",
        ),
        ("t.jsonl", '{"image": "http://a.example/1.jpg", "text": "a"}', "--input_format jsonl"),
        ("t.csv", "url\nhttp://a.example/1.jpg\n", "img2dataset"),
        ("t.csv", "", "no rows"),
        ("t.csv", "image,width,height\na.jpg,1,2\n", "caption_column"),
        ("t.txt", "some prose\n", "no table"),
        ("t.xlsx", b"PK\3\4", "save it as CSV"),
        ("t.parquet", b"PAR1 cut short", "damaged Parquet"),
        ("t.json", coco(indent=1)[:-20], r"line \d\d: not valid JSON"),
        ("t.json", '{"images": [], "annotations": [{"bbox": []}]}', r"captions_\*.json"),
        ("t.json", coco().replace('"id": 1', '"id": 0'), "share the id 0"),
    ],
)
def test_what_cannot_be_read_names_its_cause(root, name, content, message):
    with pytest.raises(TesseraError, match=message):
        pairs(write(root, {name: content}) / name)
