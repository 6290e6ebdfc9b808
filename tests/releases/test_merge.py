"""Users' edits of release 0.1.0's files, merged into this release's."""

import pytest
from ruamel.yaml import YAML

from tessera import release
from tessera.upgrading.text import CONFLICT, merge
from tessera.upgrading.tree import merge_tree

OLD = {
    name: text
    for name, text in release.read_archive(release.FIRST_RELEASE).items()
    if not name.startswith(release.COMMANDS)
}
NEW = release.installed_files()
STAGES = [name for name in OLD if name.startswith("stages/") and OLD[name]]


@pytest.fixture
def merged(tmp_path):
    def upgrade(changes):
        yours = {name: text for name, text in (OLD | changes).items() if text is not None}
        release.write_files(tmp_path, release.under("stages/", yours))
        return merge_tree(tmp_path, OLD, yours, NEW)

    return upgrade


def edited(name, old, new):
    assert old.encode() in OLD[name]
    return {name: OLD[name].replace(old.encode(), new.encode(), 1)}


def test_an_unedited_project_becomes_a_new_one(merged):
    tree = merged({})
    assert (tree.files, tree.edits, tree.conflicts) == (NEW, [], {})


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text + b"\nMINE = 1\n",
        lambda text: b"MINE = 1\n" + text,
        lambda text: text.replace(b"-> None:\n", b"-> None:\n    MINE = 1\n", 1),
        lambda text: text.replace(b"Stage, run\n", b"Stage, run\nimport os as MINE\n"),
        lambda text: text.replace(b"\n\n\nif __name__", b"\n    MINE = 1\n\n\nif __name__"),
    ],
)
def test_a_line_added_to_every_stage_is_kept_without_a_conflict(merged, change):
    tree = merged({name: change(OLD[name]) for name in STAGES})
    assert tree.conflicts == {}
    for name in STAGES:
        lines = tree.files[name].splitlines()
        assert sum(b"MINE" in line for line in lines) == 1
        assert [x for x in lines if x and b"MINE" not in x] == [
            *filter(None, NEW[name].splitlines())
        ]


def test_an_edit_follows_its_file(merged):
    tree = merged(edited("pipeline/prior/sampler.py", "COLDEST = 1e-10", "COLDEST = 1e-9"))
    moved = "pipeline/models/prior/sampler.py"
    assert (tree.edits, tree.conflicts) == ([moved], {})
    assert tree.files == NEW | {moved: NEW[moved].replace(b"COLDEST = 1e-10", b"COLDEST = 1e-9")}


def test_the_users_own_stage_and_module_follow_the_moves(merged):
    module = (
        "from pipeline import files, seeds as s  # mine\n"
        "def f():\n    from pipeline.errors import (TesseraError,\n        warn)\n"
        "from pipeline.stage import Stage, run\nfrom pipeline.mine import f\n"
    )
    stage = "  mine:\n    cmd: x\n    deps:\n      - stages/mine.py\nplots:\n  - dVAE"
    tree = merged(
        {
            "stages/mine.py": module.encode(),
            "pipeline/mine.py": b"f = 1\n",
            "profiles/gpu.yaml": None,
        }
        | edited("dvc.yaml", "plots:\n  - dVAE", stage)
    )
    assert tree.conflicts == {} and "profiles/gpu.yaml" not in tree.files
    assert tree.files["stages/mine.py"].decode() == (
        "from pipeline.core import files\nfrom pipeline.core import seeds as s  # mine\n"
        "def f():\n    from pipeline.core.errors import TesseraError\n"
        "    from pipeline.core.errors import warn\n"
        "from pipeline.runner.stage import Stage\nfrom pipeline.runner.stage import run\n"
        "from pipeline.mine import f\n"
    )
    stages, new = (
        YAML(typ="safe").load(files["dvc.yaml"])["stages"] for files in (tree.files, NEW)
    )
    assert stages.pop("mine")["deps"] == ["outputs/fingerprint_code/mine.json"]
    assert stages == new


def test_names_that_the_release_has_dropped_are_conflicts(merged):
    tree = merged(
        {"pipeline/mine.py": b"from pipeline.training.dvae import DvaeTask\n"}
        | edited("stages/train_prior.py", "\n\n\nif __name__", "\n    print(task)\n\n\nif __name__")
    )
    assert "import DvaeTask" in tree.conflicts["pipeline/mine.py"]
    assert "`task`" in tree.conflicts["stages/train_prior.py"]


def test_no_edit_of_any_library_file_is_lost(merged):
    modules = [name for name in OLD if name.startswith("pipeline/") and OLD[name]][::7]
    tree = merged({name: OLD[name] + f"MINE = {name!r}\n".encode() for name in modules})
    everything = b"".join(tree.files.values())
    assert [name for name in modules if f"MINE = {name!r}".encode() not in everything] == []


def test_changes_of_one_line_conflict_and_changes_of_its_neighbour_do_not():
    base, theirs = b"a = 1\nb = 1\nc = 1\n", b"a = 1\nb = 2\nc = 1\n"
    assert CONFLICT.search(merge("x.py", base, b"a = 1\nb = 3\nc = 1\n", theirs))
    assert merge("x.py", base, b"a = 3\nb = 1\nc = 1\n", theirs) == b"a = 3\nb = 2\nc = 1\n"
    # A statement amid rewritten ones has no certain place.
    assert CONFLICT.search(merge("x.py", base, b"a = 1\nf()\nb = 1\nc = 1\n", b"x = 1\nc = 1\n"))
