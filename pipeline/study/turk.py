"""Tasks out to Mechanical Turk's requester site, and its batch results back in."""

import codecs
import csv
import io
import math
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import urlsplit

import jinja2

from pipeline.core import files
from pipeline.core.errors import TesseraError
from pipeline.study.answers import Answer, open_answers, rater_name
from pipeline.study.design import QUESTIONS, SIDES, Study
from pipeline.study.screening import counted_answers

TASK, WORKER, SECONDS, STATUS = "Input.task", "WorkerId", "WorkTimeInSeconds", "AssignmentStatus"
CHOICES = [f"Answer.{question}" for question in QUESTIONS]
COLUMNS = [TASK, WORKER, SECONDS, STATUS, *CHOICES]
STATUSES = ("submitted", "approved", "rejected")


def as_html(text: str) -> str:
    """The site pastes cells into HTML as they are, and a spreadsheet may open them on the way."""
    return re.sub(r"[^A-Za-z0-9 .,:/_%()!?-]|^-", lambda match: f"&#{ord(match[0])};", text)


def export_tasks(study: Study, folder: Path, out: Path, image_url: str) -> list[int]:
    """Write the tasks that lack answers, and return how many each lacks."""
    address = urlsplit(image_url)
    if address.scheme not in ("http", "https") or not address.netloc or address.query:
        raise TesseraError(
            f"--image-url: {image_url!r} is not the address of a folder. Give the https:// "
            "address at which you will publish the images."
        )
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise TesseraError(f"--out: {out} is not an empty folder. Give a new one for each batch.")
    with open_answers(folder) as answers:
        counted = counted_answers(study, answers.all())
    tasks = [task for task in study.tasks if len(counted[task.id]) < study.raters]
    if not tasks:
        raise TesseraError(f"every task has its {study.raters} answers. Nothing was written.")
    (out / "images").mkdir(parents=True)
    rows = []
    for task in tasks:
        row = {"task": task.id, "caption": as_html(task.caption)}
        for side in SIDES:
            shutil.copyfile(folder / "images" / task.image(side), out / "images" / task.image(side))
            row[f"{side}_url"] = as_html(f"{image_url.rstrip('/')}/{task.image(side)}")
        rows.append(row)
    source = (Path(__file__).parent / "templates" / "task.html").read_text(encoding="utf-8")
    urls = {side: f"${{{side}_url}}" for side in SIDES}
    layout = jinja2.Template(source).render(caption="${caption}", urls=urls, questions=QUESTIONS)
    (out / "layout.html").write_text(layout + "\n", encoding="utf-8")
    files.write_csv(out / "tasks.csv", rows)
    return [study.raters - len(counted[task.id]) for task in tasks]


def _text(path: Path) -> str:
    """Every cell that is read is ASCII, so a code page cannot change one."""
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Also as a spreadsheet saves the file: another delimiter, lines above the header."""
    text, wanted = _text(path), [name.casefold() for name in COLUMNS]
    missing = COLUMNS
    for delimiter in ",;\t|":
        lines = io.StringIO(text, newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            header = [cell.strip().casefold() for cell in cells]
            absent = [name for name in COLUMNS if name.casefold() not in header]
            missing = min(missing, absent, key=len)
            if not absent:
                for row in reader:
                    found = dict(zip(header, map(str.strip, row), strict=False))
                    values = [found.get(name, "") for name in wanted]
                    if any(values) and values[0].casefold() != wanted[0]:
                        yield reader.line_num, dict(zip(COLUMNS, values, strict=True))
                return
    raise TesseraError(
        f"{path} has no column {', '.join(missing)}. Give the batch's results as the requester "
        "site downloads them, for the layout that `tessera study export` wrote."
    )


def _answer(row: dict[str, str], tasks: set[str]) -> Answer:
    task, rater = row[TASK].casefold(), rater_name(row[WORKER])
    if task not in tasks:
        raise ValueError(f"{TASK} {row[TASK]!r} is not a task of this study")
    if not rater:
        raise ValueError(f"{WORKER} is empty")
    if row[STATUS].casefold() not in STATUSES:
        raise ValueError(f"{STATUS} must be Submitted, Approved or Rejected, not {row[STATUS]!r}")
    for column in CHOICES:
        if row[column].casefold() not in (*SIDES, ""):
            raise ValueError(f"{column} must be left or right, not {row[column]!r}")
    # The site writes whole seconds, so "1,200" and "1.200" are a spreadsheet's thousands.
    written = re.sub(r"(?<=\d)[,.'\s](?=\d{3}\b)", "", row[SECONDS]).replace(",", ".")
    try:
        seconds = float(written)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{SECONDS} must be a number of seconds, not {row[SECONDS]!r}")
    realistic, matching = (row[column].casefold() for column in CHOICES)
    return Answer(task, rater, realistic, matching, seconds)


def import_results(study: Study, folder: Path, paths: Sequence[Path]) -> Counter[str]:
    """Take all the rows or none. A rejection withdraws an answer that was imported before."""
    tasks, counts = {task.id for task in study.tasks}, Counter[str]()
    with open_answers(folder) as answers:
        for path in paths:
            line = 1
            try:
                for line, row in _rows(path):  # noqa: B007
                    answer = _answer(row, tasks)
                    if row[STATUS].casefold() == "rejected":
                        answers.withdraw(answer.task, answer.rater)
                        counts["rejected"] += 1
                    elif not (answer.realistic and answer.matching):
                        counts["incomplete"] += 1
                    else:
                        counts["new" if answers.add(answer) else "known"] += 1
            except (ValueError, csv.Error) as error:
                raise TesseraError(f"{path}, line {line}: {error}. Nothing was imported.") from None
    return counts
