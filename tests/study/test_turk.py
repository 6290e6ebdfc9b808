import csv
import html
import io

import pytest

from pipeline.study.answers import open_answers
from pipeline.study.design import load_study
from tests.commands import refusal, tessera

URL = "https://images.example/study/"
HEADER = [
    *("HITId", "WorkerId", "AssignmentStatus", "WorkTimeInSeconds", "Input.task"),
    *("Answer.matching", "Answer.realistic", "Approve", "Reject"),
]


def results(rows, delimiter=","):
    """As the site writes them: all quoted, and without cells under Approve and Reject."""
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerows([HEADER, *rows])
    return text.getvalue()


def row(task, worker="W1", status="Submitted", seconds="12", matching="left", realistic="right"):
    return ["H", worker, status, seconds, task, matching, realistic]


def read_batch(out):
    with (out / "tasks.csv").open(encoding="ascii", newline="") as file:
        return list(csv.DictReader(file))


def stored(folder):
    with open_answers(folder) as answers:
        return [(a.rater, a.realistic, a.matching, a.seconds) for a in answers.all()]


def test_a_batch_is_blind_and_its_captions_stay_text(create, tmp_path):
    study = load_study(create(4))
    tessera("study", "export", "study", "--out", "batch", "--image-url", URL)
    rows = read_batch(tmp_path / "batch")
    assert [html.unescape(r["caption"]) for r in rows] == [task.caption for task in study.tasks]
    assert not any(r["caption"][0] in "=+-@" or set("<$") & set(r["caption"]) for r in rows)
    assert rows[0]["left_url"] == f"{URL}{rows[0]['task']}-left.png"
    written = [path for path in (tmp_path / "batch").rglob("*") if path.is_file()]
    assert len(written) == 2 + 2 * 4
    assert not any(b"crimson" in path.read_bytes() for path in written)


def test_importing_twice_adds_nothing_and_a_rejection_withdraws(create, tmp_path, capsys):
    task = load_study(folder := create(2)).tasks[0].id
    path = tmp_path / "results.csv"
    path.write_text(results([row(task), row(task, "W2"), row(task, "W3", matching="")]))
    tessera("study", "import", folder, path, path)
    assert "New answers: 2. Left out: 2 known already" in capsys.readouterr().out
    path.write_text(results([row(task, status="Rejected"), row(task, "W2", "Approved")]))
    tessera("study", "import", folder, path)
    assert stored(folder) == [("w2", "right", "left", 12)]


def test_a_second_batch_has_only_the_tasks_that_lack_answers(create, tmp_path, capsys):
    first, second = (task.id for task in load_study(create(2)).tasks)
    rows = [row(first, f"W{n}") for n in range(5)] + [row(second, f"W{n}") for n in range(3)]
    (tmp_path / "results.csv").write_text(results(rows))
    tessera("study", "import", "study", "results.csv")
    tessera("study", "export", "study", "--out", "batch", "--image-url", URL)
    assert [found["task"] for found in read_batch(tmp_path / "batch")] == [second]
    assert "with 2 assignments" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("encoding", "delimiter", "above", "seconds"),
    [
        ("utf-8-sig", ",", "", "1200"),
        ("utf-16", "\t", "", "1,200"),
        ("cp1252", ";", "sep=;\r\nRésultats\r\n\r\n", "1.200,0"),
    ],
)
def test_results_that_a_spreadsheet_saved_read_the_same(
    create, tmp_path, encoding, delimiter, above, seconds
):
    task = load_study(folder := create(1)).tasks[0].id
    text = above + results([row(task, seconds=seconds, matching=" Left"), [""] * 7], delimiter)
    (tmp_path / "results.csv").write_bytes(text.encode(encoding))
    tessera("study", "import", folder, "results.csv")
    assert stored(folder) == [("w1", "right", "left", 1200)]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"task": "t0"}, "line 3: Input.task 't0' is not a task of this study"),
        ({"matching": "both"}, "line 3: Answer.matching must be left or right"),
        ({"seconds": "soon"}, "line 3: WorkTimeInSeconds must be a number"),
        ({"worker": ""}, "line 3: WorkerId is empty"),
    ],
)
def test_a_wrong_row_is_named_and_nothing_is_imported(create, tmp_path, wrong, message):
    task = load_study(folder := create(1)).tasks[0].id
    (tmp_path / "results.csv").write_text(results([row(task), row(**{"task": task} | wrong)]))
    assert message in refusal("study", "import", folder, "results.csv")
    assert stored(folder) == []


def test_the_wrong_file_or_address_is_named(create):
    create(1)
    tessera("study", "export", "study", "--out", "batch", "--image-url", URL)
    assert "has no column Input.task" in refusal("study", "import", "study", "batch/tasks.csv")
    export = ("study", "export", "study", "--out")
    assert "--image-url" in refusal(*export, "new", "--image-url", "images/")
    assert "not an empty folder" in refusal(*export, "batch", "--image-url", URL)
