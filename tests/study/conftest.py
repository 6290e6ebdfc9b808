import json

import pytest
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from tests.commands import tessera

RED, BLUE = (255, 0, 0), (0, 0, 255)
ODD_CAPTIONS = [
    '<script>document.title = "ran"</script> & <b>bold</b>',
    '=1+1, "quoted"; ${left_url} {{ 7 * 7 }}',
    "-ein Bär 🐻 / ../x",
]


def write_model(folder, colour, captions, size=8):
    """A folder as `tessera generate` writes it; each caption's second-best image is black."""
    folder.mkdir()
    notes, lines = PngInfo(), []
    notes.add_text("Software", folder.name)
    for row, caption in enumerate(captions):
        for rank, fill in enumerate([colour, (0, 0, 0)]):
            name = f"{row}-{rank}.png"
            Image.new("RGB", (size, size), fill).save(folder / name, pnginfo=notes)
            lines.append(json.dumps({"caption": caption, "file": name, "score": -rank}) + "\n")
    (folder / "samples.jsonl").write_text("".join(lines))
    return folder


@pytest.fixture
def create(tmp_path, monkeypatch):
    """`create(n)` is a study of n tasks in which the first model draws red, and the second blue."""
    monkeypatch.chdir(tmp_path)

    def study(count, *options, name="study"):
        captions = (ODD_CAPTIONS + [f"caption {n}" for n in range(count)])[:count]
        if not (tmp_path / "crimson").exists():
            write_model(tmp_path / "crimson", RED, captions)
            write_model(tmp_path / "navy", BLUE, captions[::-1], size=20)
        tessera("study", "create", name, "crimson", "navy", "--size", 16, "--rehearsal", *options)
        return tmp_path / name

    return study


def red_side(folder, task):
    """By the pixels, as a rater would tell."""
    with Image.open(folder / "images" / f"{task}-left.png") as left:
        return "left" if left.getpixel((0, 0)) == RED else "right"


def other(side):
    return "left" if side == "right" else "right"
