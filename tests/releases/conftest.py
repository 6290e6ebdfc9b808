import shutil
import subprocess
import tarfile
from functools import cache
from pathlib import Path

import pytest

from tessera import release
from tests.projects import commit

HERE = Path(__file__).parent
ARCHIVES = {"0.1.0": release.FIRST_RELEASE, "0.2.0": HERE / "0.2.0.zip"}


def only(version):
    return pytest.mark.parametrize("version", [version])


@cache
def code_of(version):
    """What that release's `tessera init` wrote, but for params.yaml and .tessera/."""
    files = release.read_archive(ARCHIVES[version])
    return {name: text for name, text in files.items() if not name.startswith(release.COMMANDS)}


@pytest.fixture(params=ARCHIVES)
def version(request):
    return request.param


@pytest.fixture
def stored(once, version):
    """What the release wrote, with its code in each project. Read only."""

    def unpack(root):
        with tarfile.open(HERE / f"{version}.tar.xz") as archive:
            archive.extractall(root, filter="data")
        for project in [path.parent for path in root.glob("*/params.yaml")]:
            release.write_files(project, code_of(version))
            if (project / ".tessera").is_dir():
                shutil.copy(ARCHIVES[version], project / release.ARCHIVE)
            subprocess.run(["git", "init", "--quiet"], cwd=project, check=True)
            commit(project)

    return once(f"release-{version}", unpack)


@pytest.fixture
def old_project(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored / "project", tmp_path / "my project"))
    return Path.cwd()
