"""What earlier releases stored opens in this one, and their projects work without an upgrade."""

import json
import re
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import tessera
from pipeline.config.load import flatten, load_params, read_yaml
from pipeline.runner.workspace import RESUME_VARIABLE
from pipeline.tracking.names import numbers
from tests.projects import REPO, make_project, run_stage, upstream_of, user_environment
from tests.releases.conftest import HERE, only
from tests.tracking.conftest import Runs

LOGGED_MODEL = """
import sys, mlflow
print(mlflow.pyfunc.load_model(sys.argv[1]).predict(["red heart"]).to_json(orient="records"))
"""


def command(*words, cwd):
    done = subprocess.run(
        [sys.executable, *map(str, words)],
        cwd=cwd,
        env=user_environment(PYTHONSAFEPATH="1", PYTHONPATH=str(REPO)),  # as the script starts
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def drawn(folder):
    rows = map(json.loads, (folder / "samples.jsonl").read_text().splitlines())
    return {row["caption"]: np.asarray(Image.open(folder / row["file"])) for row in rows}


def assert_same_picture(found, expected):
    """Processors round differently, which can move a pixel value by one. A code moves it more."""
    assert np.abs(np.asarray(found, int) - expected).max() <= 1


@pytest.mark.parametrize("folder", ["export", "project"])
def test_its_model_draws_the_same_pictures_at_temperature_0(stored, folder):
    model, expected = tessera.load(stored / folder), drawn(stored / "drawn")
    assert len(expected) == 3
    for caption, picture in expected.items():
        (sample,) = model.generate(caption, temperature=0, candidates=1, keep=1)
        assert_same_picture(sample.image, picture)


@pytest.mark.slow
def test_its_mlflow_model_and_store_open(stored, old_project):
    (logged,) = old_project.glob("mlflow/artifacts/models/*/artifacts")
    rows = json.loads(command("-c", LOGGED_MODEL, logged, cwd=old_project.parent).stdout)
    assert [row["caption"] for row in rows] == ["red heart"] * 2
    runs = Runs(old_project)
    runs._runs = [run for run in runs._runs if "tessera.kind" in run.data.tags]  # not the export's
    (row,), (prior,) = runs.of("pipeline"), runs.of("train_prior")
    psnr = json.loads((old_project / "metrics" / "train_dvae.json").read_text())["psnr"]
    assert row.data.metrics["train_dvae/psnr"] == psnr
    assert len(runs.curve(prior, "image_loss")) == 6
    assert runs.file(row, "report.html").stat().st_size


@pytest.mark.slow
@only("0.2.0")
@pytest.mark.parametrize(
    ("stage", "step"), [("train_dvae", 40), ("train_prior", 20), ("train_clip", 10)]
)
def test_its_interrupted_training_goes_on_as_it_did(
    stored, old_project, stage, step, monkeypatch, capsys
):
    shutil.rmtree(max(old_project.glob(f"checkpoints/{stage}/*/step-*")))
    monkeypatch.setenv(RESUME_VARIABLE, stage)
    run_stage(old_project, stage)
    assert f"Resuming from step {step}" in capsys.readouterr().out
    found, expected = (
        pd.read_csv(root / "metrics" / f"{stage}_curve.csv")["loss"].tolist()
        for root in (old_project, stored / "project")
    )
    assert found == pytest.approx(expected, rel=1e-3)


def metric_keys(root):
    found = {path.stem: json.loads(path.read_text()) for path in root.glob("metrics/*.json")}
    columns = {
        f"{path.name}: {column}"
        for path in root.glob("metrics/*.csv")
        for column in path.read_text().splitlines()[0].split(",")
    }
    return numbers(found).keys() | columns


@pytest.mark.slow
@only("0.1.0")  # whose params.yaml lacks the most keys
def test_its_params_run_and_give_every_metric_that_they_gave(stored, tmp_path):
    shutil.copy(stored / "project" / "params.yaml", make_project(tmp_path))
    for stage in [*upstream_of("report"), "report"]:
        run_stage(tmp_path, stage)
    assert len(metric_keys(stored / "project")) > 100
    assert metric_keys(stored / "project") - metric_keys(tmp_path) == set()


@pytest.mark.slow
@only("0.2.0")
def test_the_smoke_profile_gives_every_metric_that_it_gave(stored, smoke):
    assert len(metric_keys(stored / "project")) > 100
    assert metric_keys(stored / "project") - metric_keys(smoke("report")) == set()


def test_dvc_finds_every_declared_param_and_its_values_are_unchanged(stored):
    given = flatten(read_yaml(stored / "project" / "params.yaml"))
    stages = read_yaml(REPO / "dvc.yaml")["stages"].values()
    declared = {key for stage in stages for key in stage.get("params", []) if isinstance(key, str)}
    assert [k for k in declared if not any(f"{name}.".startswith(f"{k}.") for name in given)] == []
    read = flatten(load_params(stored / "project" / "params.yaml").model_dump(mode="json"))
    assert {key: read[key] for key in given} == given


def test_a_key_that_its_params_leave_out_keeps_its_value(stored, version):
    with tarfile.open(HERE / "0.2.0.tar.xz") as archive:
        meant = flatten(json.load(archive.extractfile("params.json"))[version])
    read = flatten(load_params(stored / "project" / "params.yaml").model_dump(mode="json"))
    assert {key: read[key] for key in meant} == meant


@pytest.mark.slow
def test_the_commands_serve_its_project_as_it_is(stored, old_project):
    plan = command("-m", "tessera", "plan", "--json", cwd=old_project)
    assert json.loads(plan.stdout)["steps"] == 30 and "note:" not in plan.stderr
    command("-m", "tessera", "export", "../model", "--no-mlflow", cwd=old_project)
    exports = (old_project.parent / "model", stored / "export")
    assert len({(folder / "prior" / "model.json").read_text() for folder in exports}) == 1


@pytest.mark.slow
def test_use_leaves_params_that_its_own_code_accepts(old_project):
    command("-m", "tessera", "use", "gpu", cwd=old_project)
    script = "from pipeline.config.load import *; print(load_params().train_prior.layers)"
    layers = subprocess.check_output([sys.executable, "-c", script], cwd=old_project)
    assert int(layers) == read_yaml(old_project / "profiles" / "gpu.yaml")["train_prior"]["layers"]


@pytest.mark.slow
def test_its_projects_edited_model_is_the_one_that_draws(stored, old_project):
    (model,) = old_project.glob("pipeline/**/images.py")
    model.write_text(re.sub(r"fromarray\(image\)", "fromarray(255 - image)", model.read_text()))
    words = "generate", "red heart", "--out", "out", "--temperature", 0, "--keep", 1
    assert "tessera upgrade" in command("-m", "tessera", *words, cwd=old_project).stderr
    expected = 255 - drawn(stored / "drawn")["red heart"]
    assert_same_picture(drawn(old_project / "out")["red heart"], expected)
