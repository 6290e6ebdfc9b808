"""Users' edits of earlier releases' files, merged into this release's."""

import re
from functools import reduce

import pytest
from ruamel.yaml import YAML

from pipeline.config.load import overlay, parse_params
from pipeline.config.profiles import profile_content
from tessera import release
from tessera.upgrading.moves import destination
from tessera.upgrading.text import CONFLICT, merge
from tessera.upgrading.tree import merge_tree, write_tree
from tests.releases.conftest import code_of, only

NEW = release.installed_files()


@pytest.fixture
def old(version):
    return code_of(version)


@pytest.fixture
def merged(old, tmp_path):
    def upgrade(changes):
        yours = {name: text for name, text in (old | changes).items() if text is not None}
        release.write_files(tmp_path, release.under("stages/", yours))
        return merge_tree(tmp_path, old, yours, NEW)

    return upgrade


def edited(files, name, text, replacement):
    assert text.encode() in files[name]
    return {name: files[name].replace(text.encode(), replacement.encode(), 1)}


def test_every_released_file_is_still_there_or_has_moved_or_is_listed_as_gone(old):
    ends = {name: destination(name, NEW) for name in old}
    lost = [n for n, end in ends.items() if end not in NEW and not end.startswith("pipeline/gone/")]
    assert not lost, f"add to MOVES in tessera/upgrading/moves.py: {', '.join(lost)}"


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
        lambda text: re.sub(rb"(?s)(def main.*?\n)\n\n", rb"\1    MINE = 1\n\n\n", text),
    ],
)
def test_a_line_added_to_every_stage_is_kept_without_a_conflict(merged, old, change):
    stages = [name for name, text in release.under("stages/", old).items() if b"Stage, " in text]
    tree = merged({name: change(old[name]) for name in stages})
    assert tree.conflicts == {}
    for name in stages:
        lines = tree.files[name].splitlines()
        assert sum(b"MINE" in line for line in lines) == 1
        assert [x for x in lines if x and b"MINE" not in x] == [
            *filter(None, NEW[name].splitlines())
        ]


@pytest.mark.parametrize(
    ("version", "name", "moved", "text", "replacement"),
    [
        ("0.1.0", "prior/sampler", "models/prior/sampler", "COLDEST = 1e-10", "COLDEST = 1e-9"),
        ("0.1.0", "data/sources/spill", "sources/files/multimap", "class ", "# mine\nclass "),
        ("0.2.0", "sources/decode", "sources/images/decode", "250_000_000", "500_000_000"),
        ("0.2.0", "models/prior/model", "models/prior/model", "F.gelu", "F.silu"),
        ("0.2.0", "models/prior/model", "models/prior/model", "N = 0.02", "N = 0.01  # mine"),
        ("0.2.0", "models/prior/model", "models/prior/model", "MATRIX_G", "MINE = 1\nMATRIX_G"),
        ("0.2.0", "models/dvae/networks", "models/dvae/networks", "x.relu()", "x.tanh()"),
    ],
)
def test_an_edit_follows_its_file(merged, old, name, moved, text, replacement):
    tree = merged(edited(old, f"pipeline/{name}.py", text, replacement))
    assert (tree.edits, tree.conflicts) == ([f"pipeline/{moved}.py"], {})
    assert tree.files == NEW | edited(NEW, f"pipeline/{moved}.py", text, replacement)


@only("0.2.0")
def test_an_edit_of_a_file_that_is_gone_stays_where_it_was_and_is_named(merged, old):
    name = "pipeline/numerics/winograd.py"
    tree = merged({name: old[name] + b"MINE = 1\n"})
    assert tree.files[name].endswith(b"MINE = 1\n") and "no such file" in tree.conflicts[name]


@only("0.2.0")
@pytest.mark.parametrize(
    ("line", "mended"),
    [
        ("from pipeline.sources import paths", "from pipeline.sources.files import paths"),
        ("import pipeline.sources.jpeg as j", "from pipeline.sources.images import jpeg as j"),
        ("from pipeline.sources.demo import *", "from pipeline.sources.generated.demo import *"),
        (
            "from pipeline.models.dvae import relaxation",
            "from pipeline.models.dvae.quantisers import gumbel as relaxation",
        ),
        ("from pipeline.config.shape import PAD", "from pipeline.data.padding import PAD"),
        ("from pipeline.models.prior.masks import Mask", None),  # its module is a package now
        ("import pipeline.models.prior.masks", None),
        ("from . import paths", None),
    ],
)
def test_an_import_follows_its_module_or_name(merged, line, mended):
    tree = merged({"pipeline/mine.py": line.encode()})
    assert (tree.files["pipeline/mine.py"].decode(), tree.conflicts) == (mended or line, {})


@only("0.1.0")
def test_the_users_own_stage_and_module_follow_the_moves(merged, old):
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
        | edited(old, "dvc.yaml", "plots:\n  - dVAE", stage)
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


@only("0.1.0")
def test_names_that_the_release_has_dropped_are_conflicts(merged, old):
    last_line = "\n    print(task)\n\n\nif __name__"
    tree = merged(
        {"pipeline/mine.py": b"from pipeline.training.dvae import DvaeTask\n"}
        | edited(old, "stages/train_prior.py", "\n\n\nif __name__", last_line)
    )
    assert "import DvaeTask" in tree.conflicts["pipeline/mine.py"]
    assert "`task`" in tree.conflicts["stages/train_prior.py"]


@only("0.2.0")
def test_a_conflict_in_one_file_is_not_blamed_on_those_that_import_it(merged, old):
    model = "pipeline/models/prior/model.py"
    mine = {"pipeline/mine.py": b"from pipeline.models.prior.model import Prior\n"}
    tree = merged(mine | edited(old, model, "use_reentrant=False", "use_reentrant=True"))
    assert list(tree.conflicts) == [model]


def test_the_users_profiles_mean_what_they_meant(merged, old, tmp_path):
    def lineage(name):
        """As both releases read a profile: over the one that it extends, or else over the demo."""
        content = YAML(typ="safe").load((old | changes)[f"profiles/{name}.yaml"])
        return [content] if name == "demo" else [*lineage(content.pop("extends", "demo")), content]

    changes = {
        **edited(old, "profiles/demo.yaml", "source: demo", "source: ../photos"),
        **edited(old, "profiles/smoke.yaml", "max_images: 300", "max_images: 400"),
        **edited(old, "profiles/paper.yaml", "  layers: 64", "  layers: 32"),
        "profiles/mine.yaml": b"# Mine.\n\ntrain_prior:\n  steps: 7  # few\n",
        "profiles/child.yaml": b"extends: gpu\nseed: 3\n",
    }
    if "profiles/photos.yaml" not in old:
        changes["profiles/photos.yaml"] = b"seed: 4  # my own, of a name that is now taken\n"
    tree = merged(changes)
    assert tree.conflicts == {}
    release.write_files(tmp_path, old | changes)
    write_tree(tmp_path, tree, old | changes)
    for name in [path.removeprefix("profiles/").removesuffix(".yaml") for path in changes]:
        meant = parse_params(reduce(overlay, lineage(name))).model_dump()
        assert parse_params(profile_content(name, tmp_path)).model_dump() == meant, name
    assert profile_content("gpu", tmp_path)["data"]["source"] == "../photos"
    mine = (tmp_path / "profiles" / "mine.yaml").read_text()
    assert mine.startswith("# Mine.\n") and "  steps: 7  # few\n" in mine


def test_no_edit_of_any_library_file_is_lost(merged, old):
    modules = [name for name in old if name.startswith("pipeline/") and old[name]][::7]
    tree = merged({name: old[name] + f"MINE = {name!r}\n".encode() for name in modules})
    everything = b"".join(tree.files.values())
    assert [name for name in modules if f"MINE = {name!r}".encode() not in everything] == []


def test_changes_of_one_line_conflict_and_changes_of_its_neighbour_do_not():
    base, theirs = b"a = 1\nb = 1\nc = 1\n", b"a = 1\nb = 2\nc = 1\n"
    assert CONFLICT.search(merge("x.py", base, b"a = 1\nb = 3\nc = 1\n", theirs))
    assert merge("x.py", base, b"a = 3\nb = 1\nc = 1\n", theirs) == b"a = 3\nb = 2\nc = 1\n"
    # A statement amid rewritten ones has no certain place.
    assert CONFLICT.search(merge("x.py", base, b"a = 1\nf()\nb = 1\nc = 1\n", b"x = 1\nc = 1\n"))
