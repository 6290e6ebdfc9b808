import pytest
from PIL import Image

from pipeline.study.design import load_study
from tests.commands import refusal, tessera
from tests.study.conftest import BLUE, RED, red_side, write_model


def test_each_model_is_on_the_left_in_half_the_tasks_and_the_key_says_which(create):
    folder = create(40)
    tasks = load_study(folder).tasks
    sides = [red_side(folder, task.id) for task in tasks]
    assert sides.count("left") == 20
    assert sides[:-2] != sides[2:]
    assert [task.model_on(side) for task, side in zip(tasks, sides, strict=True)] == [0] * 40


def test_only_the_picture_tells_the_models_apart(create):
    seen = set()
    for path in (create(4) / "images").iterdir():
        with Image.open(path) as image:
            seen.add((image.format, image.size, tuple(image.info), image.getpixel((0, 0))))
    assert seen == {("PNG", (16, 16), (), RED), ("PNG", (16, 16), (), BLUE)}


def test_the_seed_picks_the_captions_and_sides(create):
    first, again, other = (
        load_study(create(30, "--tasks", 10, "--seed", seed, name=name)).tasks
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    assert len(first) == 10 and first == again
    assert {task.caption for task in first} != {task.caption for task in other}


def test_another_models_images_may_be_any_source_and_captions_match_loosely(tmp_path, capsys):
    ours = write_model(tmp_path / "ours", RED, ["A café  at night", "only ours"])
    (theirs := tmp_path / "theirs").mkdir()
    Image.new("RGB", (30, 20), BLUE).save(theirs / "1.jpg")
    (theirs / "1.txt").write_text("a cafe\u0301 at night \n", encoding="utf-8")
    tessera("study", "create", tmp_path / "study", ours, theirs)
    study = load_study(tmp_path / "study")
    assert [task.caption for task in study.tasks] == ["A café at night"]
    assert (study.models, study.raters) == (["ours", "theirs"], 5)
    assert "only one model has an image: 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["study", "crimson", "navy"], "study is not an empty folder"),
        (["new", "crimson", "crimson"], "two different --names"),
        (["new", "crimson", "apart"], "share no caption"),
        (["new", "crimson", "broken"], "broken: 0-0.png"),
        (["new", "crimson", "navy", "--raters", "0"], "--raters must be from 1"),
        (["new", "crimson", "navy", "--fast-share", "nan"], "--fast-share must be from 0 to 1"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(create, tmp_path, words, message):
    create(4)
    write_model(tmp_path / "apart", BLUE, ["something else"])
    (write_model(tmp_path / "broken", BLUE, ["caption 0"]) / "0-0.png").write_text("no image")
    before = sorted(tmp_path.rglob("*"))
    assert message in refusal("study", "create", *words)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_folder_without_a_study_or_with_damaged_answers_is_named(create):
    (create(2) / "answers.db").write_text("not a database, though long enough to look like one")
    assert "crimson holds no study" in refusal("study", "report", "crimson")
    assert "answers.db cannot be used" in refusal("study", "report", "study")
