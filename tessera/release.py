"""A release's files, as `tessera init` writes them and as a project remembers them.

A project keeps them untouched in ARCHIVE, with that release's commands. They are the base of an
upgrade's merge, and until then those commands can still drive the project's edited code.
"""

import sys
import zipfile
from collections.abc import Container, Iterable, Mapping
from pathlib import Path

from tessera.library import PACKAGE, VENDORED, template_root

ARCHIVE = ".tessera/release.zip"
ARCHIVE_MARK = b"tessera-release 1"  # the format and its version, as the zip's comment
FIRST_RELEASE = PACKAGE / "releases" / "0.1.0.zip"  # whose projects have no ARCHIVE
TREES = ("pipeline", "stages", "profiles")
SINGLES = ("dvc.yaml", ".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore", "docs/keys.md")
TESTS = ("tests/__init__.py", "tests/conftest.py", "tests/projects.py", "tests/test_stages.py")
PYTEST_INI = {"pytest.ini": b"[pytest]\ntestpaths = tests\n"}  # or pytest would search the data
DEMO_PROFILE = "profiles/demo.yaml"
COMMANDS = "tessera/"

Files = dict[str, bytes]


def project_files(root: Path, also: Iterable[str] = ()) -> Files:
    """What a release provides of a project, as it stands in `root`. params.yaml is the user's."""
    paths = [path for tree in TREES for path in (root / tree).rglob("*")]
    return _read(root, [*paths, *(root / name for name in (*SINGLES, *also))])


def installed_commands() -> Files:
    libraries = {PACKAGE / "project_files", PACKAGE / VENDORED}
    paths = (path for path in PACKAGE.rglob("*.py") if libraries.isdisjoint(path.parents))
    return _read(PACKAGE.parent, paths)


def installed_files() -> Files:
    root = template_root()
    # In a checkout, params.yaml is the demo until `tessera use` copies it to profiles/.
    return {DEMO_PROFILE: _read(root, [root / "params.yaml"])["params.yaml"]} | project_files(root)


def starter_tests(project: Path, base: Container[str] = ()) -> Files:
    """Empty if the project has tests that did not come with its release, whose files are `base`."""
    if TESTS[0] not in base and any((project / name).exists() for name in ("tests", *PYTEST_INI)):
        return {}
    return PYTEST_INI | _read(template_root(), (template_root() / name for name in TESTS))


def _read(root: Path, paths: Iterable[Path]) -> Files:
    """With Unix line ends, whatever git or an editor made of them."""
    junk = {"__pycache__", ".DS_Store", ".ipynb_checkpoints"}
    found = {path.relative_to(root): path for path in sorted(paths) if path.is_file()}
    return {
        name.as_posix(): path.read_bytes().replace(b"\r\n", b"\n")
        for name, path in found.items()
        if not junk & set(name.parts)
    }


def under(prefix: str, files: Mapping[str, bytes]) -> Files:
    return {name: content for name, content in files.items() if name.startswith(prefix)}


def archive_of(project: Path) -> Path | None:
    """None for a checkout of Tessera itself, which git keeps up to date."""
    if (project / ARCHIVE).is_file():
        return project / ARCHIVE
    return FIRST_RELEASE if (project / "pipeline" / "stage.py").is_file() else None


def read_archive(path: Path) -> Files:
    """Exits with a message, since it runs before `pipeline` and its error class are chosen."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.comment != ARCHIVE_MARK:
                sys.exit(f"error: {path} is of a later release of Tessera. Install that one.")
            return {name: archive.read(name) for name in archive.namelist()}
    except zipfile.BadZipFile:
        sys.exit(f"error: {path} is damaged. Restore it with `git checkout {ARCHIVE}`.")


def write_archive(path: Path, files: Mapping[str, bytes]) -> None:
    """The same files give the same bytes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        archive.comment = ARCHIVE_MARK
        for name in sorted(files):
            archive.writestr(zipfile.ZipInfo(name), files[name], zipfile.ZIP_DEFLATED)


def write_files(root: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
