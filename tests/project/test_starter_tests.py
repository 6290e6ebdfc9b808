"""The tests that a new project starts with."""

import subprocess
import tomllib
from pathlib import Path

import pytest

from pipeline.core.files import files_under
from tessera import release
from tests.commands import tessera
from tests.projects import REPO, commit, user_environment
from tests.releases.conftest import old_project, stored, version  # noqa: F401

STARTER = [*release.TESTS, "pytest.ini"]
USERS_STAGE = """
from pipeline.mine import ANSWER

def main(stage):
    stage.write_metrics({"answer": ANSWER, "input": stage.input("train_bpe").name})
"""
USERS_TEST = """
def test_mine(ready_for, run_stage):
    assert run_stage(ready_for("mine"), "mine") == {"answer": 42, "input": "train_bpe"}
"""


def contents(root):
    paths = [path for path in files_under(root) if "__pycache__" not in path.parts]
    return {path: path.read_bytes() for path in paths if ".pytest_cache" not in path.parts}


@pytest.mark.slow
def test_pytest_runs_a_projects_own_code_and_leaves_its_params_data_and_results_alone(tmp_path):
    tessera("init", root := tmp_path / "my project", "--profile", "paper")
    stage = (
        "stages:\n  mine:\n    cmd: python -m stages.mine\n    deps: [a.txt, outputs/train_bpe]\n"
    )
    files = {
        "params.yaml": "half: [edited",
        "dvc.yaml": (root / "dvc.yaml").read_text().replace("stages:\n", stage, 1),
        "pipeline/mine.py": "ANSWER = 42",
        "stages/mine.py": USERS_STAGE,
        "tests/test_mine.py": USERS_TEST,
        "photos/test_1.txt": ">>> a caption, which pytest would take for a doctest",
        "outputs/train_bpe/manifest.json": "{}",
    }
    release.write_files(root, {name: text.encode() for name, text in files.items()})
    before = contents(root)
    done = subprocess.run(
        ["pytest", "--basetemp", tmp_path / "temporary"],
        cwd=root,
        env=user_environment(DVC_ROOT=str(root)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "= 6 passed in" in done.stdout, done.stdout + done.stderr
    assert contents(root) == before


def test_the_wheel_holds_them_and_installs_pytest():
    pyproject = tomllib.loads((REPO / "pyproject.toml").read_text())
    included = pyproject["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    assert all(included[name] == f"tessera/project_files/{name}" for name in release.TESTS)
    assert any(name.startswith("pytest>") for name in pyproject["project"]["dependencies"])


def test_init_commits_them(tmp_path):
    tessera("init", tmp_path)
    tracked = subprocess.check_output(["git", "ls-files", "*test*"], cwd=tmp_path, text=True)
    assert set(STARTER) <= set(tracked.split())


@pytest.mark.parametrize("own", ["tests/conftest.py", "pytest.ini"])
def test_init_leaves_a_folders_own_tests_alone(tmp_path, own):
    release.write_files(tmp_path, {own: b"# mine\n"})
    tessera("init", tmp_path)
    assert [name for name in STARTER if (tmp_path / name).exists()] == [own]
    assert (tmp_path / own).read_text() == "# mine\n"


@pytest.mark.slow
@pytest.mark.parametrize("own", [{}, {"tests/conftest.py": b"# mine\n"}], ids=["none", "own"])
def test_an_upgrade_adds_them_only_to_a_project_without_tests(old_project, own):  # noqa: F811
    (old_project / "dvc.lock").unlink()  # nothing to adopt
    release.write_files(old_project, own)
    commit(old_project)
    tessera("upgrade")
    found = {name: (old_project / name).read_bytes() for name in STARTER if Path(name).exists()}
    assert found == (own or release.starter_tests(old_project / "empty"))


@pytest.mark.slow
def test_a_later_upgrade_keeps_the_users_edits_and_deletions(tmp_path, monkeypatch):
    tessera("init", tmp_path)
    monkeypatch.chdir(tmp_path)
    conftest, earlier = tmp_path / "tests/conftest.py", b"# Of the earlier release.\n"
    new, archived = conftest.read_bytes(), release.read_archive(tmp_path / release.ARCHIVE)
    release.write_archive(
        tmp_path / release.ARCHIVE, archived | {"tests/conftest.py": earlier + new}
    )
    conftest.write_bytes(earlier + new + b"MINE = True\n")
    (tmp_path / "tests/test_stages.py").unlink()
    commit(tmp_path)
    tessera("upgrade")
    assert conftest.read_bytes() == new + b"MINE = True\n"
    assert not (tmp_path / "tests/test_stages.py").exists()
