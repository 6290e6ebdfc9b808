import copy
import random
import re
import shutil
import subprocess
import sys

import pytest
from ruamel.yaml import YAML

from pipeline.config.load import flatten, read_yaml
from pipeline.config.profiles import demo_file, profile_names
from tessera.cli import COMMANDS
from tessera.yaml_edit import rewrite
from tests.commands import refusal, tessera
from tests.projects import REPO, profile_content, with_changes


def comments(text):
    return re.findall(r"(?:^|\s)(# .*)", text)


@pytest.fixture
def project(tmp_path, monkeypatch):
    tessera("init", tmp_path / "my project")
    monkeypatch.chdir(tmp_path / "my project")
    return tmp_path / "my project"


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "tessera", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in done.stdout for name in COMMANDS)
    assert not re.search(r"\b(torch|mlflow|numpy|pydantic|dvc)\b", done.stderr)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_and_its_flags_are_in_the_docs(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        tessera(name, "--help")
    manual = (REPO / "docs" / "cli.md").read_text(encoding="utf-8")
    section = manual.split(f"## tessera {name}\n")[1].split("\n## ")[0]
    flags = set(re.findall(r"\[(--[\w-]+)", capsys.readouterr().out))
    assert {flag for flag in flags if flag not in section} == set()


def test_init_commits_a_project_on_the_profile_and_source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (source := tmp_path / "photos: #1, 'é'").mkdir()
    tessera("init", "new", "--profile", "smoke", "--source", source.name)
    expected = profile_content("smoke", {"data.source": str(source)})
    assert read_yaml(tmp_path / "new" / "params.yaml") == expected
    assert subprocess.check_output(["git", "status", "--porcelain"], cwd="new") == b""


def test_init_writes_nothing_after_a_mistake(project, tmp_path):
    assert "already has" in refusal("init", project)
    assert "Did you mean `smoke`?" in refusal("init", "../new", "--profile", "smok")
    assert "there is no" in refusal("init", "../new", "--source", "nowhere")
    assert not (tmp_path / "new").exists()


def test_use_goes_through_every_profile_and_back_with_the_comments(project, capsys):
    path = project / "params.yaml"
    before = comments(path.read_text())
    for profile in [*profile_names(REPO)[::-1], "smoke"]:
        capsys.readouterr()
        tessera("use", profile)
        assert read_yaml(path) == profile_content(profile)
        assert comments(path.read_text()) == before
    assert re.search(r"data.image_size: \d+ -> 16\n", capsys.readouterr().out)


def test_use_keeps_the_users_source_and_edits(project, capsys):
    path, edits = project / "params.yaml", {"data.source": "photos", "train_dvae.epsilon": 1.5e-7}
    path.write_text(rewrite(path.read_text(), with_changes(read_yaml(path), edits)))
    tessera("use", "smoke")
    assert read_yaml(path) == profile_content("smoke", edits)
    assert "data.source: photos (yours, kept)" in capsys.readouterr().out


def test_use_keeps_an_edit_whose_value_stands_in_another_profile(project):
    path, edits = project / "params.yaml", {"train_prior.caption_dropout": 0.1}
    (project / "profiles" / "mine.yaml").write_text("train_prior: {caption_dropout: 0.1}")
    path.write_text(rewrite(path.read_text(), with_changes(read_yaml(path), edits)))
    tessera("use", "smoke")
    assert read_yaml(path) == profile_content("smoke", edits)
    tessera("use", "demo")
    assert read_yaml(path) == profile_content("demo")


def test_use_keeps_a_key_removed_and_drops_an_edit_that_the_profile_sets(project):
    path = project / "params.yaml"
    content = with_changes(read_yaml(path), {"train_dvae.cosine_codebook": None})
    del content["train_dvae"]["epsilon"]
    path.write_text(rewrite(path.read_text(), content))
    tessera("use", "smoke")
    expected = profile_content("smoke")
    del expected["train_dvae"]["epsilon"]
    assert read_yaml(path) == expected


def test_use_takes_a_params_yaml_from_elsewhere_for_its_nearest_profile(project):
    edits = {"train_prior.variance_clip": 4.0}
    YAML().dump(profile_content("smoke", edits), project / "params.yaml")
    tessera("use", "gpu")
    assert read_yaml(project / "params.yaml") == profile_content("gpu", edits)


def test_in_a_checkout_the_demo_is_params_yaml_as_committed(project):
    path = project / "params.yaml"
    (project / "profiles" / "demo.yaml").unlink()
    shutil.rmtree(project / ".tessera")
    edits = {"train_prior.caption_dropout": 0.1}
    path.write_text(rewrite(path.read_text(), with_changes(read_yaml(path), edits)))
    tessera("use", "smoke")
    assert read_yaml(path) == profile_content("smoke", edits)
    tessera("use", "demo")
    assert read_yaml(path) == profile_content("demo")


def test_init_with_a_source_and_no_profile_points_to_the_one_for_photos(tmp_path, capsys):
    (tmp_path / "data").mkdir()
    tessera("init", tmp_path / "one", "--source", tmp_path / "data")
    assert "--profile photos" in capsys.readouterr().out
    tessera("init", tmp_path / "two", "--source", tmp_path / "data", "--profile", "demo")
    assert "--profile photos" not in capsys.readouterr().out


def test_use_leaves_params_alone_when_the_profile_is_wrong(project):
    before = (project / "params.yaml").read_bytes()
    (project / "profiles" / "mine.yaml").write_text("train_prior: {stepz: 5}")
    assert "Did you mean `steps`?" in refusal("use", "mine")
    assert (project / "params.yaml").read_bytes() == before


def test_outside_a_project_the_commands_say_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "tessera init" in refusal("use", "smoke")
    assert "tessera init" in refusal("ui")


@pytest.mark.parametrize("seed", range(4))
def test_any_values_can_be_written_into_params_yaml(seed):
    values = [
        None,
        True,
        1e-7,
        "",
        "no",
        "1e3",
        "a: b # c",
        "é\n🙂",
        [],
        [1, [2]],
        {},
        {"k": {"l": 1}},
    ]
    text, choose = demo_file(REPO).read_text(encoding="utf-8"), random.Random(seed)
    wanted = YAML(typ="safe").load(text)
    for key in choose.sample(sorted(flatten(wanted)), 60):
        wanted = with_changes(wanted, {key: copy.deepcopy(choose.choice(values))})
    assert YAML(typ="safe").load(rewrite(text, wanted)) == wanted
