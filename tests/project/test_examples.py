"""The examples of docs/contributing.md, as they stand there, through the real DVC."""

import re

import pytest
from ruamel.yaml import YAML

from pipeline.config.load import overlay, read_yaml
from pipeline.core.files import read_json
from pipeline.sampling.store import Samples
from tests.projects import REPO
from tests.warm import dvc

BLOCK = re.compile(r"^```(python|diff|yaml)\n# (\S+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGE = (REPO / "docs/contributing.md").read_text()


def follow(kind, path, text):
    if kind == "python":
        path.write_text(text)
    elif kind == "yaml":
        YAML().dump(overlay(read_yaml(path), YAML(typ="safe").load(text)), path)
    else:
        lines = text.splitlines(keepends=True)
        old, new = ("".join(line[1:] for line in lines if line[0] != other) for other in "+-")
        assert path.read_text().count(old) == 1, path
        path.write_text(path.read_text().replace(old, new))


def test_no_example_is_passed_over():
    assert len(BLOCK.findall(PAGE)) == len(re.findall("^```(python|diff|yaml)", PAGE, re.MULTILINE))


def test_each_example_takes_effect(finished_copy):
    root = finished_copy
    for kind, name, text in BLOCK.findall(PAGE):
        follow(kind, root / name, text)
    dvc(root, "repro")

    def last_point(stage):
        header, *rows = (root / f"metrics/{stage}_curve.csv").read_text().split()
        return dict(zip(header.split(","), rows[-1].split(","), strict=True))

    assert float(last_point("train_prior")["learning_rate"]) == pytest.approx(1e-4)
    assert float(last_point("train_dvae")["commitment"]) > 0
    shape = read_json(root / "outputs/train_prior/model/model.json")["shape"]
    assert (shape["last_mask"], shape["text_vocabulary"]) == ("checkerboard", 256)
    assert Samples(root / "outputs/sample", "showcase").codes(0).unique().numel() > 1
    assert (
        read_json(root / "metrics/evaluate.json")["held_out"]["spread_resnet18_a1_in1k_32px"][
            "blur_0"
        ]
        > 0
    )
    assert "Spread" in (root / "outputs/report/report.html").read_text()
    assert read_json(root / "metrics/count_words.json")["words"] > 200
