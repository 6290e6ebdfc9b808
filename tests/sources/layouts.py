"""Public data sets in small: each one's files, the source to give, and the pairs that it holds."""
# ruff: noqa: E501

import gzip
import io
import json
from typing import NamedTuple

import pyarrow as pa
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from tests.sources.files import encoded, photo, tar_of

TEXTS = ["a brown dog on a sofa", "a red bus in the rain", "a plate of rice and beans"]
OTHERS = ["a pet resting indoors", "public transport on a wet street", "lunch on a white dish"]
PHOTOS = [photo(seed) for seed in range(3)]
ONE_EACH = sorted(zip(TEXTS, PHOTOS, strict=True))
TWO_EACH = sorted(zip(TEXTS + OTHERS, PHOTOS * 2, strict=True))


class Published(NamedTuple):
    files: dict
    source: str = ""
    pairs: list = ONE_EACH
    options: dict = {}


def each(make):
    """`make(number, caption, another caption)` for the three photos."""
    return [make(n, TEXTS[n], OTHERS[n]) for n in range(3)]


def photos(name):
    return {name.format(n, n + 501): data for n, data in enumerate(PHOTOS)}


def texts(name, contents=TEXTS):
    return {name.format(n, n + 501): content for n, content in enumerate(contents)}


def jsonl(make):
    return "".join(json.dumps(row) + "\n" for row in each(make))


def listed(make):
    return json.dumps(each(make))


def keyed(make):
    return json.dumps(dict(each(make)), indent=1)


def rows(header, make):
    return header + "".join(f"{row}\n" for row in each(make))


def turns(text):
    return [
        {"from": "human", "value": "<image>\nSay what this is."},
        {"from": "gpt", "value": text},
    ]


# fmt: off
PUBLIC = {
    "Visual Genome": Published({
        "VG_100K/501.jpg": PHOTOS[0], "VG_100K/502.jpg": PHOTOS[1], "VG_100K_2/503.jpg": PHOTOS[2],
        "region_descriptions.json": listed(lambda n, a, b: {"id": 501 + n, "regions": [
            {"region_id": 7, "image_id": 501 + n, "phrase": text, "x": 4} for text in (a, b)]}),
    }, "region_descriptions.json", TWO_EACH),
    "Stanford paragraphs": Published(photos("VG_100K/{1}.jpg") | {
        "paragraphs_v1.json": listed(lambda n, a, b: {
            "url": f"https://a.example/VG_100K/{501 + n}.jpg", "image_id": 501 + n, "paragraph": a}),
    }, "paragraphs_v1.json"),
    "DOCCI": Published(photos("images/test_0000{}.jpg") | {
        "docci_descriptions.jsonlines": jsonl(lambda n, a, b: {
            "example_id": f"test_0000{n}", "split": "test", "image_file": f"test_0000{n}.jpg",
            "description": a}),
    }, "docci_descriptions.jsonlines"),
    "JourneyDB": Published(photos("imgs/000/ab{}.jpg") | {
        "train_anno.jsonl": jsonl(lambda n, a, b: {
            "img_path": f"./000/ab{n}.jpg", "prompt": a, "Task2": {"Caption": b}}),
    }),
    "CUHK-PEDES": Published(photos("imgs/cam_a/00{}_45.bmp") | {
        "reid_raw.json": listed(lambda n, a, b: {
            "split": "train", "captions": [a, b], "file_path": f"cam_a/00{n}_45.bmp",
            "processed_tokens": [a.split(), b.split()], "id": n}),
    }, "", TWO_EACH),
    "ArtEmis": Published(photos("wikiart/Style_{0}/painter_work-{0}.jpg") | {
        "artemis.csv": rows("art_style,painting,emotion,utterance,repetition\n",
                            lambda n, a, b: f"Style_{n},painter_work-{n},something else,{a},5"),
    }, "artemis.csv"),
    "Densely Captioned Images": Published(photos("photos/sa_{}.jpg") | dict(each(lambda n, a, b: (
        f"annotations/sa_{n}-data.json",
        json.dumps({"short_caption": a, "extra_caption": b, "image": f"sa_{n}.jpg"})))),
        options={"caption_column": "short_caption"}),
    "LLaVA-Pretrain": Published(photos("images/0045{0}/0045{0}9375.jpg") | {
        "blip_laion_cc_sbu_558k.json": listed(lambda n, a, b: {
            "id": f"0045{n}9375", "image": f"0045{n}/0045{n}9375.jpg", "conversations": turns(a)}),
    }),
    "Oxford-102": Published(photos("jpg/image_0000{}.jpg") | texts(
        "text_c10/class_0000{0}/image_0000{0}.txt", each(lambda n, a, b: f"{a}\n{b}\n")),
        "", TWO_EACH),
    "RedCaps": Published(photos("images/pics/x{}k.jpg") | {
        "annotations/pics_2020.json": json.dumps({"info": {"year": 2020}, "annotations": each(
            lambda n, a, b: {"image_id": f"x{n}k", "url": f"https://a.example/q{n}.jpg",
                             "raw_caption": a.title(), "caption": a, "subreddit": "pics"})}),
    }, "annotations/pics_2020.json"),
    "ROCO": Published(photos("images/ROCO_0002{}.jpg") | {
        "captions.txt": rows("", lambda n, a, b: f"ROCO_0002{n}\t {a}"),
    }, "captions.txt"),
    "CelebA-Dialog": Published(photos("image/00000{}.jpg") | {
        "captions.json": keyed(lambda n, a, b: (f"00000{n}.jpg", {
            "attribute_wise_captions": {"Bangs": b, "Smiling": b + " too"}, "overall_caption": a})),
    }),
}
# fmt: on


def arrow(table):
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def with_history(data):
    notes = PngInfo()
    notes.add_text("workflow", "step " * 2**19, zip=True)
    notes.add_itxt("history", "edit " * 2**19, zip=True)
    return encoded(Image.open(io.BytesIO(data)), "PNG", pnginfo=notes)


def shard(*files):
    return {"shard.tar": tar_of({name: data for each in files for name, data in each.items()})}


def spelled(spell):
    cells = rows(
        "file_name,captions\n",
        lambda n, a, b: f'{n}.jpg,"{spell(a, b).replace(chr(34), chr(34) * 2)}"',
    )
    return Published(PLAIN | {"metadata.csv": cells}, "", TWO_EACH)


def document(content, files=None, pairs=ONE_EACH):
    return Published(
        (files or PLAIN) | {"set.json": json.dumps(content, indent=1)}, "set.json", pairs
    )


PLAIN = photos("{}.jpg")
EDGES = [photo(seed) for seed in range(3, 6)]
PNGS = list(map(with_history, PHOTOS))

# fmt: off
REPORTED = {
    "captions and tags": Published(PLAIN | texts("{}.caption") | texts("{}.txt", OTHERS), "", TWO_EACH),
    "captions in a sibling folder": Published(photos("images/{}.jpg") | texts("captions/{}.txt")),
    "bare ids": Published(photos("val2017/000000000{1}.jpg") | {"coco_val_captions.jsonl": jsonl(
        lambda n, a, b: {"dataset_id": "mscoco_val2017", "image_id": str(501 + n), "annotator_id": 502, "caption": a}),
    }, "coco_val_captions.jsonl"),
    "colons": Published(photos("train/{}.jpg") | {"od-captions.txt": rows("", lambda n, a, b: f"train/{n}.jpg : {a}")}, "od-captions.txt"),
    "DiffusionDB": document(dict(each(lambda n, a, b: (f"{n}.jpg", {"p": a, "se": n, "sa": "k_lms"})))),
    "stems for keys": document(dict(each(lambda n, a, b: (f"pic{n}", {"caption": a}))), photos("pic{}.jpg")),
    "conversations": Published(PLAIN | {"metadata.jsonl": jsonl(
        lambda n, a, b: {"id": f"pic_{n}", "file_name": f"{n}.jpg", "conversations": turns(a)})}),
    "NumPy's lists": spelled(lambda a, b: f"['{a}'\n '{b}']"),
    "large PNG metadata": Published(texts("{}.png", PNGS) | texts("{}.txt"), "", sorted(zip(TEXTS, PNGS, strict=True))),
    "save_to_disk": Published({"state.json": "{}", "cache-1f.arrow": arrow(pa.table({"indices": [0]})),
        "data-00000-of-00001.arrow": arrow(pa.table({"image": [{"bytes": p, "path": None} for p in PHOTOS], "text": TEXTS}))}),
    "TextCaps": document({"dataset_name": "textcaps", "data": each(lambda n, a, b: {
        "image_id": f"ab{n}", "image_classes": ["Some thing"], "flickr_original_url": f"https://a.example/{n}_o.jpg",
        "image_path": f"train/ab{n}.jpg", "caption_str": a, "caption_tokens": a.split(), "reference_strs": [a, b],
    })}, photos("train_images/ab{}.jpg")),
    "named fields in a tar": Published(shard(photos("s{}.input.jpg"), texts("s{}.outputs.txt")), "shard.tar"),
}

ALIKE = {
    "tuples": spelled(lambda a, b: repr((a, b))),
    "Postgres arrays": spelled(lambda a, b: f'{{"{a}","{b}"}}'),
    "arrays' reprs": spelled(lambda a, b: f"array(['{a}', '{b}'], dtype=object)"),
    "R's vectors": spelled(lambda a, b: f'c("{a}", "{b}")'),
    "lists of objects": spelled(lambda a, b: repr([{"raw": a}, {"raw": b}])),
    "JSON beside each image": Published(PLAIN | texts("{}.json", each(lambda n, a, b: json.dumps(
        {"by": "Jane Doe", "license": "free for all to use", "result": {"output": [a]}})))),
    "other extensions": Published(PLAIN | texts("{}.cap") | texts("{}.jpg.tags", OTHERS) | texts("{}.xmp", OTHERS[::-1]), "", TWO_EACH),
    "a file for each captioner": Published(PLAIN | texts("{}.txt") | texts("{}.blip.txt", OTHERS), "", TWO_EACH),
    "a file for each caption": Published(photos("p{}.jpg") | texts("p{}_0.txt") | texts("p{}_1.txt", OTHERS), "", TWO_EACH),
    "parallel trees with masks": Published(
        {f"{top}/{side}/0.{end}": content for n, side in enumerate("abc") for top, end, content in [
            ("images", "jpg", PHOTOS[n]), ("masks", "png", EDGES[n]), ("text", "txt", TEXTS[n])]}),
    "images without extensions": Published(photos("blobs/{0}/a{1}") | {"t.csv": rows("hash,words\n", lambda n, a, b: f"a{501 + n},{a}")}),
    "another extension": Published(photos("{}.webp") | {"t.csv": rows("file,text\n", lambda n, a, b: f"{n}.jpg,{a}")}, "t.csv"),
    "ids at the end of names": document(each(lambda n, a, b: {"id": n, "image_id": 501 + n, "caption": a}), photos("val/COCO_val2014_000000000{1}.jpg")),
    "ids and spaces": Published(PLAIN | {"list.txt": rows("", lambda n, a, b: f"{n} {a}")}),
    "files named by URLs": Published(photos("got/a b{}.jpg") | {"t.csv": rows("url,caption\n", lambda n, a, b: f"https://a.example/x/a%20b{n}.jpg?w=9,{a}")}, "t.csv"),
    "a column of folders": Published(photos("c{}/0.jpg") | {"t.csv": rows("dir,file,text\n", lambda n, a, b: f"c{n},0.jpg,{a}")}, "t.csv"),
    "photos beside masks": Published(photos("rgb/{}.jpg") | texts("m/{}.jpg", EDGES) | {"t.csv": rows("mask,rgb,text\n", lambda n, a, b: f"m/{n}.jpg,rgb/{n}.jpg,{a}")}, "t.csv"),
    "gzip": Published(PLAIN | {"t.jsonl.gz": gzip.compress(jsonl(lambda n, a, b: {"file": f"{n}.jpg", "text": a}).encode())}),
    "messages": document(each(lambda n, a, b: {"images": [f"{n}.jpg"], "messages": [
        {"role": "system", "content": "You describe what you see."}, {"role": "user", "content": "<image>What is it?"},
        {"role": "assistant", "content": [{"type": "text", "text": a}]}]})),
    "splits, deep down": document({"v": {"info": {"about": "a few of my photos"}, "train": each(lambda n, a, b: {"m": {"src": f"{n}.jpg"}, "t": {"en": a}})[:2],
        "val": [{"m": {"src": "2.jpg"}, "t": {"en": TEXTS[2]}}]}}),
    "albums": document([{"album": "x", "shots": each(lambda n, a, b: {"src": f"{n}.jpg", "says": a})}]),
    "pairs in a list": document(each(lambda n, a, b: [f"{n}.jpg", a])),
    "lists under ids": document(dict(each(lambda n, a, b: (str(n), [a, b]))), pairs=TWO_EACH),
    "pandas' columns": document({"file": dict(zip("210", PLAIN, strict=True)), "text": dict(zip("210", TEXTS, strict=True))}),
    "pandas' index": document(dict(each(lambda n, a, b: (str(2 - n), {"file": f"{n}.jpg", "text": a})))),
    "pandas' split": document({"columns": ["text", "file"], "index": [0, 1, 2], "data": each(lambda n, a, b: [a, f"{n}.jpg"])}),
    "lists side by side": document({"names": list(PLAIN), "captions": TEXTS}),
    "two lists joined by an id": document({"photos": each(lambda n, a, b: {"id": 2 - n, "src": f"{n}.jpg"}),
        "notes": each(lambda n, a, b: {"id": n, "photo_id": 2 - n, "body": a})}),
    "JSON in a tar": Published(shard(photos("s{}.image"), texts("s{}.json", each(lambda n, a, b: json.dumps({"key": "k", "out": {"p": a}}))))),
    "several texts and a mask in a tar": Published(shard(texts("s{}.mask.png", EDGES), photos("s{}.jpg"), texts("s{}.txt"), texts("s{}.long.txt", OTHERS)), "", TWO_EACH),
    "a table in a tar": Published(shard(photos("im/{}.jpg"), {"metadata.jsonl": jsonl(lambda n, a, b: {"file_name": f"{n}.jpg", "text": a})})),
    "a folder for each image": Published(photos("s{}/image.jpg") | texts("s{}/caption.txt")),
    "captions for keys": document(dict(zip(TEXTS, PLAIN, strict=True))),
    "three bars": Published(PLAIN | {"t.txt": rows("", lambda n, a, b: f"{n}.jpg ||| {a}")}),
    "checksums and splits beside the captions": Published(PLAIN | {"labels.json": listed(lambda n, a, b: {"f": f"{n}.jpg", "t": a}),
        "md5.txt": rows("", lambda n, a, b: f"9e107d9d372bb682{n}\t{n}.jpg"), "splits.csv": rows("file,split\n", lambda n, a, b: f"{n}.jpg,train")}),
    "parallel folders in a tar": Published({"a.tgz": tar_of(photos("images/{}.jpg") | texts("text/{}.txt"), "w:gz")}),
}

# Each with the key that settles it, the two choices, and the one that gives ONE_EACH.
UNDECIDED = {
    "two image columns": (Published(texts("source/{}.jpg", EDGES) | photos("target/{}.jpg") | {"prompt.json": jsonl(
        lambda n, a, b: {"source": f"source/{n}.jpg", "target": f"target/{n}.jpg", "prompt": a})}, "prompt.json"), "image_column", "source", "target"),
    "the same, as a folder": (Published(texts("a/{}.jpg", EDGES) | photos("b/{}.jpg") | {"t.json": listed(
        lambda n, a, b: {"before": f"a/{n}.jpg", "after": f"b/{n}.jpg", "prompt": a})}), "image_column", "before", "after"),
    "two columns of bytes": (Published({"t.arrow": arrow(pa.table({"original": EDGES, "edited": PHOTOS, "text": TEXTS}))}), "image_column", "original", "edited"),
    "two images in a sample": (Published(shard(texts("s{}.left.jpg", EDGES), photos("s{}.right.jpg"), texts("s{}.txt"))), "image_column", "left.jpg", "right.jpg"),
    "two fields of prose": (document(each(lambda n, a, b: {"file": f"{n}.jpg", "by": {"model": b, "person": a}})), "caption_column", "by.model", "by.person"),
    "two folders of images": (Published(texts("left/{}.jpg", EDGES) | photos("right/{}.jpg") | texts("text/{}.txt")), "image_root", "left", "right"),
}
# fmt: on
