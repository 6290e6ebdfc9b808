"""Public data sets in small, in which other pictures and other texts lie around the pairs."""
# ruff: noqa: E501

import base64
import json

import pyarrow as pa

from tests.sources.files import encoded, picture
from tests.sources.layouts import (
    EDGES,
    OTHERS,
    PHOTOS,
    PLAIN,
    TEXTS,
    TWO_EACH,
    Published,
    arrow,
    each,
    jsonl,
    keyed,
    listed,
    photos,
    rows,
    shard,
    texts,
)

MASKS = [encoded(picture(3).convert(mode), "PNG") for mode in "1LP"]
BY_ID = rows("id,caption\n", lambda n, a, b: f"{n},{a}")
BY_NAME = rows("file,caption\n", lambda n, a, b: f"{n}.jpg,{a}")
LABELS = rows("file,breed\n", lambda n, a, b: f"{n}.jpg,pug")
GERMAN = ["ein Hund auf dem Sofa", "ein roter Bus im Regen", "ein Teller mit Reis und Bohnen"]


def in_a_language(*captions):
    tokens = [text.split() for text in captions]
    return {"caption": captions, "caption/tokenized": tokens, "caption/tokenized/lowercase": tokens}


def typed(text):
    return [{"result": [{"value": {"text": [text]}, "from_name": "caption", "type": "textarea"}]}]


def coco(split, numbers, annotated=True):
    images = [{"file_name": f"VizWiz_{split}_0000000{n}.jpg", "id": n, "vizwiz_url": f"https://a.example/{n}.jpg"} for n in numbers]  # fmt: skip
    notes = each(lambda n, a, b: {"caption": a, "image_id": n, "is_rejected": False, "id": 9 - n})
    content = {"info": {"description": "photos by blind people"}, "images": images}
    return json.dumps(content | ({"annotations": [notes[n] for n in numbers]} if annotated else {}))


# fmt: off
CATALOGUES = {
    "Screen2Words": Published(photos("combined/{1}.jpg") | texts("combined/{1}.json", each(lambda n, a, b: json.dumps(
        {"activity_name": "a.b/a.b.Main", "activity": {"root": {"class": "a.View", "children": [{"text": "Sign in to go on"}]}}}))) | {
        "screen_summaries.csv": rows("screenId,summary\n", lambda n, a, b: f"{501 + n},{a}\n{501 + n},{b}"),
        "split/train_screens.txt": "501\n502\n503\n",
    }, "screen_summaries.csv", TWO_EACH),
    "NWPU-Captions": Published(photos("NWPU_images/kind{0}/kind{0}_001.jpg") | {
        "dataset_nwpu.json": keyed(lambda n, a, b: (f"kind{n}", [
            {"filename": f"kind{n}_001.jpg", "imgid": n, "split": "train", "raw": a, "raw_1": b, "sentids": [2 * n, 2 * n + 1]}])),
    }, "dataset_nwpu.json", TWO_EACH),
    "Fashion Product Images": Published(photos("images/{1}.jpg") | {
        "styles.csv": rows("id,gender,masterCategory,articleType,baseColour,year,usage,productDisplayName\n",
                           lambda n, a, b: f"{501 + n},Men,Personal Care,Track Pants,Navy Blue,2011,Smart Casual,{a}"),
        "images.csv": rows("filename,link\n", lambda n, a, b: f"{501 + n}.jpg,http://a.example/v1/7a5b{n}_images.jpg"),
    }, "styles.csv"),
    "H&M's articles": Published(photos("images/010/0108775{1}.jpg") | {
        "articles.csv": rows("article_id,product_code,prod_name,product_group_name,garment_group_name,detail_desc\n",
                             lambda n, a, b: f"0108775{501 + n},0108775,Strap top ({n}),Garment Upper body,Jersey Basic,{a}"),
        "transactions_train.csv": rows("t_dat,customer_id,article_id,price,sales_channel_id\n", lambda n, a, b: f"2018-09-20,00058a12d5b43e6{n},0108775{501 + n},0.05,2"),
    }, "articles.csv"),
    "SemArt": Published(photos("Images/1987{}-work.jpg") | {
        "semart_train.csv": rows("IMAGE_FILE\tDESCRIPTION\tAUTHOR\tTITLE\tTECHNIQUE\tDATE\n",
                                 lambda n, a, b: f"1987{n}-work.jpg\t{a}\tDÜRER, Albrecht\t{b}\tOil on panel, 52 x 41 cm\t1498").encode("cp1252"),
    }, "semart_train.csv"),
    "OneTrainer's masks": Published(photos("p{}.jpg") | texts("p{}.txt") | texts("p{}-masklabel.png", EDGES)),
    "DeepFashion-MultiModal": Published(photos("images/MEN-Denim-id_0000008{}-01_7_front.jpg")
        | texts("segm/MEN-Denim-id_0000008{}-01_7_front_segm.png", EDGES) | texts("densepose/MEN-Denim-id_0000008{}-01_7_front_densepose.png", EDGES) | {
        "captions.json": keyed(lambda n, a, b: (f"MEN-Denim-id_0000008{n}-01_7_front.jpg", a)),
        "labels/texture/fabric_ann.txt": rows("", lambda n, a, b: f"MEN-Denim-id_0000008{n}-01_7_front.jpg 1 1 7"),
    }, "captions.json"),
    "VizWiz-Captions": Published({
        "train/VizWiz_train_00000000.jpg": PHOTOS[0], "train/VizWiz_train_00000001.jpg": PHOTOS[1],
        "val/VizWiz_val_00000002.jpg": PHOTOS[2], "test/VizWiz_test_00000000.jpg": EDGES[0],
        "annotations/train.json": coco("train", [0, 1]), "annotations/val.json": coco("val", [2]), "annotations/test.json": coco("test", [0], False),
    }),
    "PixArt's data": Published(photos("InternImgs/00000000{}.png") | {
        "InternData/data_info.json": listed(lambda n, a, b: {"height": 40, "width": 48, "ratio": 0.83, "path": f"00000000{n}.png", "prompt": a, "sharegpt4v": b}),
    }, "InternData/data_info.json"),
    "MJHQ-30K": Published(photos("mjhq30k_imgs/kind{0}/126c23ae{0}b879cdd.jpg") | {
        "meta_data.json": keyed(lambda n, a, b: (f"126c23ae{n}b879cdd", {"category": [f"kind{n}"], "prompt": a})),
    }, "meta_data.json"),
    "Indiana's chest X-rays": Published(photos("images/images_normalized/{1}_IM-000{0}-4001.dcm.png") | {
        "indiana_projections.csv": rows("uid,filename,projection\n", lambda n, a, b: f"{501 + n},{501 + n}_IM-000{n}-4001.dcm.png,Frontal"),
        "indiana_reports.csv": rows("uid,MeSH,image,findings,impression\n", lambda n, a, b: f"{501 + n},normal,Xray Chest PA and Lateral,{a},{b}"),
    }, options={"caption_column": "findings"}),
    "Chinese-CLIP's files": Published({
        "train_imgs.tsv": rows("", lambda n, a, b: f"{501 + n}\t{base64.urlsafe_b64encode(PHOTOS[n]).decode()}"),
        "train_texts.jsonl": jsonl(lambda n, a, b: {"text_id": 503 - n, "text": a, "image_ids": [501 + n]}),
    }),
}

OF_THEIR_KINDS = {
    "edge maps nearer than the photos": Published(texts("edges/{}.png", EDGES) | photos("data/all/{}.jpg") | {"t.csv": BY_ID}, "t.csv"),
    "a mask of the same stem": Published(PLAIN | texts("{}.png", MASKS) | texts("{}.txt")),
    "a mask of the same key": Published(shard(texts("{}.png", MASKS), PLAIN, texts("{}.txt"))),
    "any folder of the source": Published(photos("scraped/{}.jpg") | {"lists/t.csv": BY_NAME}),
    "a number called caption": Published(PLAIN | {"t.jsonl": jsonl(lambda n, a, b: {"file": f"{n}.jpg", "caption": n, "sent": a})}),
    "a file's name called title": Published(PLAIN | {"t.csv": rows("file,title,en\n", lambda n, a, b: f"{n}.jpg,IMG {n}.JPG,{a}")}),
    "a request called prompt": Published(PLAIN | {"t.jsonl": jsonl(lambda n, a, b: {"image": f"{n}.jpg", "prompt": "Describe this photo.", "response": a})}),
    "sentences split into words": Published(PLAIN | {"t.jsonl": jsonl(lambda n, a, b: {"file": f"{n}.jpg", "captions": [a.split(), b.split()]})}, "", TWO_EACH),
    "a column of caption files": Published(PLAIN | texts("c/x{}.txt") | {"t.csv": rows("image,seed,text_path\n", lambda n, a, b: f"{n}.jpg,7,c/x{n}.txt")}, "t.csv"),
    "images in a conversation": Published(PLAIN | {"t.jsonl": jsonl(lambda n, a, b: {"messages": [
        {"role": "user", "content": [{"type": "text", "text": b}, {"type": "image", "image": f"{n}.jpg"}]}, {"role": "assistant", "content": a}]})}),
    "images in a turn's text": Published(PLAIN | {"t.json": listed(lambda n, a, b: {"conversations": [
        {"from": "user", "value": f"Picture 1: <img>{n}.jpg</img>"}, {"from": "assistant", "value": a}]})}),
    "a generator's settings": Published(PLAIN | texts("{}.txt", each(lambda n, a, b: f"{a}\n" + f"Negative prompt: {b}\n" * n + "Steps: 20, Sampler: Euler a"))),
    "Feather": Published({"t.feather": arrow(pa.table({"image": PHOTOS, "text": TEXTS}))}),
    "labels beside caption files": Published(photos("images/{}.jpg") | texts("text/{}.txt") | {"a.csv": LABELS}),
    "labels beside a table": Published(PLAIN | {"a.csv": LABELS, "b.csv": BY_NAME}),
    "labels beside a document": Published(PLAIN | {"a.csv": LABELS, "b.json": keyed(lambda n, a, b: (f"{n}.jpg", a))}),
    "labels and nothing better": Published(photos("images/{}.jpg") | texts("boxes/{}.json", ["{}"] * 3) | {"a.csv": LABELS}, "", sorted(("pug", p) for p in PHOTOS)),
    "a list of one split beside ids": Published(PLAIN | {"t.csv": BY_ID.replace("id", "image_id", 1), "val.csv": "id,file\n1,1.jpg\n"}),
    "joined ids that start again in each split": Published(PLAIN | {
        "train_files.csv": "id,file\n1,0.jpg\n2,1.jpg\n", "val_files.csv": "id,file\n1,2.jpg\n", "test_files.csv": "id,file\n1,0.jpg\n",
        "train_notes.csv": f"id,photo_id,text\n1,2,{TEXTS[1]}\n2,1,{TEXTS[0]}\n", "val_notes.csv": f"id,photo_id,text\n5,1,{TEXTS[2]}\n"}),
}

# As layouts.UNDECIDED.
TIES = {
    "Crossmodal-3600": (Published(photos("images/000411001ff7dd4{}.jpg") | {
        "captions.jsonl": jsonl(lambda n, a, b: {"image/key": f"000411001ff7dd4{n}", "image/locale": "de",
            "de": in_a_language(GERMAN[n]), "en": in_a_language(a)}),
    }, "captions.jsonl"), "caption_column", "de.caption", "en.caption"),
    "Label Studio's export": (Published(photos("upload/1/8f2c01a{0}-p{0}.jpg") | {
        "project-1.json": listed(lambda n, a, b: {"id": n + 1, "predictions": typed(b), "annotations": typed(a),
            "data": {"captioning": f"/data/upload/1/8f2c01a{n}-p{n}.jpg"}, "created_at": "2024-03-01T10:00:00Z"}),
    }, "project-1.json"), "caption_column", "predictions.result.value.text", "annotations.result.value.text"),
    "Pick-a-Pic": (Published({"train-00000.arrow": arrow(pa.table({"caption": each(lambda n, a, b: a), "jpg_0": EDGES, "jpg_1": PHOTOS,
        "label_0": [0.0] * 3, "image_0_url": each(lambda n, a, b: f"https://a.example/{n}.png")}))}), "image_column", "jpg_0", "jpg_1"),
    "Unsplash Lite": (Published(photos("photos/bygTaBey1X{}.jpg") | {"photos.tsv000": rows(
        "photo_id\tphoto_url\tphoto_image_url\tphoto_description\tphotographer_first_name\texif_camera_model\tai_description\n",
        lambda n, a, b: f"bygTaBey1X{n}\thttps://a.example/photos/bygTaBey1X{n}\thttps://images.a.example/photo-14{n}\t{OTHERS[n]}\tAnn Marie\tCanon EOS 6D\t{a}")}),
        "caption_column", "photo_description", "ai_description"),
    "label maps nearer than the photos": (Published(texts("labels/{}.png", EDGES) | photos("rgb/all/{}.jpg") | {"t.csv": BY_ID}), "image_root", "labels", "rgb"),
}
# fmt: on
