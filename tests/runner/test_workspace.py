from dataclasses import replace

import pytest

from pipeline.runner.workspace import RESUME_VARIABLE, Identity, open_workspace

FIRST = Identity("checkpoints", {"train.rate": 1, "outputs/data": "d1"}, {"pipeline/a.py": "1"})
EDITED = replace(FIRST, code={"pipeline/a.py": "2"})


@pytest.fixture
def parent(tmp_path):
    return tmp_path / "train"


def worked_in(parent, identity):
    folder = open_workspace(parent, identity)
    (folder / "step-1").mkdir(exist_ok=True)
    return folder


def test_other_params_start_afresh_and_undoing_them_finds_the_old_work(parent, capsys):
    first = worked_in(parent, FIRST)
    assert worked_in(parent, replace(FIRST, values={**FIRST.values, "train.rate": 2})) != first
    printed = capsys.readouterr().out
    assert "has another train.rate" in printed and "tessera resume" not in printed
    assert open_workspace(parent, FIRST) == first


def test_a_new_key_matches_old_work_only_at_its_default(parent):
    first = worked_in(parent, FIRST)
    later = replace(FIRST, values={**FIRST.values, "train.aid": 0.5})
    assert open_workspace(parent, replace(later, defaults={"train.aid"})) == first
    assert open_workspace(parent, later) != first


def test_a_key_that_has_stopped_counting_is_ignored_in_old_work_too(parent):
    first = worked_in(parent, FIRST)
    other_rate = replace(FIRST, values={**FIRST.values, "train.rate": 2}, ignored=["train"])
    assert open_workspace(parent, other_rate) == first


def test_edited_code_starts_afresh_and_names_the_way_back(parent, capsys, monkeypatch):
    first = worked_in(parent, FIRST)
    afresh = worked_in(parent, EDITED)
    printed = capsys.readouterr().out
    assert afresh != first and "pipeline/a.py" in printed and "`tessera resume train`" in printed

    monkeypatch.setenv(RESUME_VARIABLE, "another_stage")
    assert open_workspace(parent, EDITED) == afresh
    monkeypatch.setenv(RESUME_VARIABLE, "train")
    assert open_workspace(parent, EDITED) == first
    monkeypatch.delenv(RESUME_VARIABLE)
    assert open_workspace(parent, EDITED) == first and (afresh / "step-1").is_dir()
    assert open_workspace(parent, FIRST) not in (first, afresh)


def test_resuming_twice_stays_with_the_work_that_was_adopted(parent, monkeypatch):
    worked_in(parent, replace(FIRST, code={"pipeline/a.py": "0"}))
    newest = worked_in(parent, FIRST)
    monkeypatch.setenv(RESUME_VARIABLE, "*")
    assert [open_workspace(parent, EDITED) for _ in range(2)] == [newest, newest]


def test_resuming_never_takes_the_work_of_other_data(parent, monkeypatch):
    first = worked_in(parent, FIRST)
    monkeypatch.setenv(RESUME_VARIABLE, "*")
    other_data = replace(EDITED, values={**FIRST.values, "outputs/data": "d2"})
    assert open_workspace(parent, other_data) != first
