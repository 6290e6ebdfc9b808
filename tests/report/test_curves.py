import base64
import re

import pytest

from pipeline.core.files import write_json
from pipeline.report import curves


@pytest.mark.parametrize("recorded, step", [({"weights_step": 20}, 20), ({}, 30)])
def test_the_line_stands_at_the_step_whose_weights_were_handed_on(
    tmp_path, monkeypatch, recorded, step
):
    monkeypatch.setattr(curves, "CURVES", [("train_clip", "Loss", ("val_loss",))])
    (tmp_path / "train_clip_validation.csv").write_text("step,val_loss\n10,3\n20,1\n30,2\n")
    write_json(tmp_path / "train_clip.json", recorded)
    (chart,) = curves.curve_charts(tmp_path)
    svg = base64.b64decode(chart.uri.partition(",")[2]).decode()
    assert f"weights of step {step}" in svg
    curve, mark = (
        re.findall(
            r"[ML] ([\d.]+)", re.search(rf'd="([^"]+)" clip-path[^>]+stroke: {colour}', svg)[1]
        )
        for colour in ("#0072b2", "#57606a")
    )
    assert mark == [curve[step // 10 - 1]] * 2
