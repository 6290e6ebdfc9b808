import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

from tessera import release
from tests.projects import commit


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """What release 0.1.0 wrote, with that release's code in the project. Read only."""
    root = tmp_path_factory.mktemp("release")
    with tarfile.open(Path(__file__).with_name("0.1.0.tar.xz")) as archive:
        archive.extractall(root, filter="data")
    code = release.read_archive(release.FIRST_RELEASE)
    own = {name: text for name, text in code.items() if not name.startswith(release.COMMANDS)}
    release.write_files(root / "project", own)
    subprocess.run(["git", "init", "--quiet"], cwd=root / "project", check=True)
    commit(root / "project")
    return root


@pytest.fixture
def old_project(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored / "project", tmp_path / "my project"))
    return Path.cwd()
