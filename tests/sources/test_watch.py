"""Real `dvc repro` on the project's own dvc.yaml, and the links that it relies on."""

from functools import partial

import pytest

from pipeline.core.files import read_json
from pipeline.filtering.watch import LINKS, SLOTS, watch
from pipeline.sources.detect import open_source
from tessera.cli import main
from tests import warm
from tests.projects import edit_params
from tests.sources.files import photo, photo_folder, write

# Starting MLflow for each stage would be most of this test's time.
NO_TRACKING = """
from contextlib import nullcontext
from pipeline.tracking.tracker import Tracker
record_stage = lambda *_: nullcontext(Tracker())
"""


def linked(project, *sources, enabled=True):
    watch([open_source(str(source)) for source in sources], project, enabled)
    links = [*(project / LINKS).iterdir(), *(project / LINKS / "files").iterdir()]
    return {link.resolve() for link in links if link.is_symlink()}


@pytest.mark.slow
def test_dvc_reruns_the_filter_when_a_source_changes_and_only_then(tmp_path):
    project, folder = tmp_path / "project", photo_folder(tmp_path / "photos" / "nested", 30)
    table = write(tmp_path, {"notes/t.csv": "image,caption\na.jpg,a red car\n"}) / "notes/t.csv"
    write(tmp_path, {"images/a.jpg": photo(99)})
    main(["init", str(project), "--profile", "smoke"])
    write(project, {"pipeline/tracking/stage_run.py": NO_TRACKING})
    edit_params(project, {"data.source": ["../photos/*/*.jpg", str(table)]})
    dvc = partial(warm.dvc, project)

    def kept():
        assert "Running stage 'filter_pairs'" in dvc("repro", "filter_pairs")
        return read_json(project / "metrics/filter_pairs.json")["kept"]

    assert kept() == 31
    assert "Running stage" not in dvc("repro", "filter_pairs")
    write(tmp_path, {"images/a.jpg": "damaged"})
    assert kept() == 30
    (folder / "000.jpg").unlink()
    write(tmp_path, {"more/b.jpg": photo(98), "more/c.jpg": photo(97)})
    table.write_text("image,caption\n../more/b.jpg,a red car\n../more/c.jpg,a red bus\n")
    assert kept() == 31
    assert "Running stage" not in dvc("repro", "filter_pairs")
    write(tmp_path, {"photos/new/x.jpg": photo(96), "photos/new/x.txt": "a blue car"})
    assert kept() == 32


def test_many_folders_are_watched_through_their_parent(tmp_path):
    names = [f"images/{number}/a.jpg" for number in range(SLOTS + 1)]
    write(tmp_path, {**dict.fromkeys(names, photo()), "t.csv": ",a cat\n".join([*names, ""])})
    watched = linked(tmp_path / "project", tmp_path / "t.csv")
    assert watched == {tmp_path / "images", tmp_path / "t.csv"}
    assert linked(tmp_path / "project", tmp_path / "t.csv", enabled=False) == set()


def test_a_linked_subfolder_is_watched_where_it_really_is(tmp_path):
    real, source = photo_folder(tmp_path / "real", 1), photo_folder(tmp_path / "source", 1)
    (source / "more").symlink_to(real)
    assert linked(tmp_path / "project", source) == {real, source}


def test_folders_that_dvc_cannot_hash_are_watched_file_by_file(tmp_path, capsys):
    source = photo_folder(tmp_path / "source", 1)
    files = {source / "000.jpg", source / "000.txt"}
    assert linked(source / "project", source) == files
    (source / "broken.jpg").symlink_to(tmp_path / "gone")
    assert linked(tmp_path / "project", source) == files
    assert "broken.jpg" in capsys.readouterr().err
