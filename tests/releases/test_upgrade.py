"""`tessera upgrade` of projects that earlier releases wrote, through the real git and DVC."""

import re
import shutil
import subprocess
import sys

import pytest

from pipeline.config.load import read_yaml
from pipeline.core.files import file_digest, files_under, read_json
from pipeline.data.shards import Split
from tessera import release
from tests.commands import refusal, tessera
from tests.projects import commit, edit_params, run_stage
from tests.releases.conftest import only
from tests.warm import dvc

TRAINERS = ("train_dvae", "train_prior", "train_clip", "find_overlap")
MODEL, DECODER = "pipeline/models/prior/model.py", "pipeline/sources/images/decode.py"
# Where those two were, and a change of the model.
EDITS = {
    "0.1.0": ("pipeline/prior/model.py", "pipeline/data/decode.py", ("N = 0.02", "N = 0.01")),
    "0.2.0": (MODEL, "pipeline/sources/decode.py", ("F.gelu", "F.silu")),
}


def replace(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def digests(root, *folders):
    return {path: file_digest(path) for name in folders for path in files_under(root / name)}


@pytest.mark.slow
def test_edits_are_kept_nothing_retrains_and_more_steps_resume(version, old_project, capsys):
    model, decoder, change = EDITS[version]
    replace(old_project / model, *change)
    replace(old_project / model, "\nMATRIX_GAIN", "\nMINE = 1  # my constant\nMATRIX_GAIN")
    replace(old_project / decoder, "250_000_000", "500_000_000")
    errors = "pipeline.errors" if version == "0.1.0" else "pipeline.core.errors"
    first_line = "def main(stage: Stage) -> None:\n"
    mine = f"    from {errors} import warn\n\n    warn('my edit')\n"
    replace(old_project / "stages" / "train_prior.py", first_line, first_line + mine)
    commit(old_project)
    models = [f"outputs/{stage}" for stage in TRAINERS]
    before, params = digests(old_project, *models), (old_project / "params.yaml").read_bytes()

    tessera("upgrade")
    printed = capsys.readouterr()
    assert "Kept your changes in stages/train_prior.py" in printed.out
    assert re.search("the code of .*train_prior.* was edited after its last run", printed.err)
    edited = release.project_files(old_project).items() ^ release.installed_files().items()
    assert {name for name, _ in edited} == {"stages/train_prior.py", MODEL, DECODER}
    assert change[1] in (old_project / MODEL).read_text()
    assert "MINE = 1  # my constant" in (old_project / MODEL).read_text()
    assert "500_000_000" in (old_project / DECODER).read_text()
    assert (old_project / "params.yaml").read_bytes() == params
    assert (
        not (old_project / "pipeline" / "prior").exists() and not (old_project / decoder).exists()
    )

    # The stored project lacks outputs/evaluate, so today's code scores the old outputs.
    ran = re.findall(r"Running stage '(\w+)'", dvc(old_project, "repro"))
    assert "evaluate" in ran and set(ran) <= {"evaluate", "report", "record_run"}
    assert digests(old_project, *models) == before

    edit_params(old_project, {"train_prior.steps": 32, "train_clip.steps": 21})
    printed = dvc(old_project, "repro", "train_prior", "train_clip")
    assert "Resuming from step 30" in printed and "Resuming from step 20" in printed
    assert "warning: my edit" in printed and "afresh" not in printed
    assert "Running stage 'train_dvae'" not in printed

    commit(old_project)
    tessera("upgrade")
    assert "has this release's code already" in capsys.readouterr().out
    subprocess.run([sys.executable, "-m", "pipeline.declarations"], check=True)
    assert subprocess.check_output(["git", "status", "--porcelain"]) == b""


@pytest.mark.slow
@only("0.2.0")
def test_an_interrupted_filter_keeps_its_shard_though_its_pickles_name_moved_modules(
    stored, tmp_path, monkeypatch
):
    monkeypatch.chdir(root := shutil.copytree(stored / "interrupted", tmp_path / "project"))
    (scratch,) = root.glob("checkpoints/filter_pairs/*/")
    assert b"pipeline.sources.demo" in (scratch / "parts" / "0-0").read_bytes()
    (tmp_path / "finished.tar").hardlink_to(scratch / "000000" / "train.tar")
    tessera("upgrade")
    metrics = run_stage(root, "filter_pairs")
    found, expected = (path / "outputs" / "filter_pairs" for path in (root, stored / "project"))
    assert (found / "train" / "000000.tar").samefile(tmp_path / "finished.tar")
    assert [*Split(found, "train").captions()] == [*Split(expected, "train").captions()]
    assert metrics == read_json(stored / "project" / "metrics" / "filter_pairs.json")


def test_with_uncommitted_changes_it_writes_nothing(old_project):
    def state():
        return {p: d for p, d in digests(old_project, ".").items() if ".git" not in p.parts}

    for name in ("stages/report.py", "pipeline/new.py"):
        with (old_project / name).open("a") as file:
            file.write("# mine\n")
        before = state()
        assert f"uncommitted changes in {name}" in refusal("upgrade")
        assert state() == before
        commit(old_project)


@pytest.mark.slow
@only("0.1.0")
def test_a_conflict_is_named_and_the_upgrade_ends_once_it_is_resolved(old_project, capsys):
    stage, old_files = old_project / "stages" / "train_prior.py", release.project_files(old_project)
    replace(stage, "history = train(task, params,", "history = train(task, params.model_copy(),")
    edit_params(old_project, {"train_clip.width": 64})  # so that this stage is not finished
    commit(old_project)
    assert "stages/train_prior.py: your edit" in refusal("upgrade")
    assert "params.model_copy()" in stage.read_text()
    assert "an upgrade is unfinished" in dvc(old_project, "repro", succeeds=False)
    assert "marked in stages/train_prior.py" in refusal("upgrade")

    stage.write_bytes(release.installed_files()["stages/train_prior.py"])
    tessera("upgrade")
    lock = read_yaml(old_project / "dvc.lock")["stages"]
    adopted = {name for name, entry in lock.items() if "fingerprint_code" in str(entry.get("deps"))}
    assert {"train_dvae", "train_prior", "sample"} <= adopted and "train_clip" not in adopted

    subprocess.run(["git", "reset", "--quiet", "--hard"], check=True)
    changed = release.project_files(old_project).items() ^ old_files.items()
    assert {name for name, _ in changed} == {"stages/train_prior.py"}
    assert not (old_project / release.ARCHIVE).exists()
