"""`tessera.load` beside a user's own pipeline.py. `make check-install` does it from a wheel."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

from tessera.library import VENDORED, vendor
from tests.projects import REPO, user_environment

SCRIPT = """
import pickle, sys, tessera
{first}
(sample,) = tessera.load(sys.argv[1]).generate("red heart", keep=1)
assert isinstance(pickle.loads(pickle.dumps(sample)), tessera.Sample)
try:
    tessera.load("nowhere")
except tessera.TesseraError:
    assert ("pipeline" in sys.modules) == {imported}
    import pipeline
    print(pipeline.MINE, sample.image.size)
"""


def python(folder, *words):
    environment = user_environment(PYTHONPATH=str(REPO))
    command = [sys.executable, *map(str, words)]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["", "import pipeline"])
def test_the_users_pipeline_stays_theirs(smoke, tmp_path, first):
    (tmp_path / "pipeline.py").write_text("MINE = 'mine'")
    script = SCRIPT.format(first=first, imported=bool(first))
    assert python(tmp_path, "-c", script, smoke("train_prior", "train_clip")) == "mine (16, 16)\n"


def test_the_vendored_copy_differs_only_in_what_it_imports_itself_as():
    def imported(source):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from (getattr(node, "module", None) or alias.name for alias in node.names)

    copy = Path(vendor(), VENDORED)
    for path in (REPO / "pipeline").rglob("*.py"):
        source = (copy / path.relative_to(REPO / "pipeline")).read_text()
        assert [name for name in imported(source) if name.split(".")[0] == "pipeline"] == [], path
        assert source.replace("tessera._pipeline", "pipeline") == path.read_text()
    assert (copy / "study" / "templates" / "task.html").is_file()


def test_the_commands_do_not_run_it(tmp_path):
    (tmp_path / "pipeline.py").write_text("raise SystemExit('the wrong pipeline')")
    assert "Wrote a project" in python(tmp_path, "-m", "tessera", "init", "new")


@pytest.mark.slow
def test_in_a_project_the_commands_and_python_use_its_edited_code(tmp_path):
    python(tmp_path, "-m", "tessera", "init", "new")
    with (tmp_path / "new" / "pipeline" / "core" / "errors.py").open("a") as file:
        file.write("print('edited')\n")
    assert python(tmp_path / "new", "-P", "-m", "tessera", "use", "demo").startswith("edited")
    assert python(tmp_path / "new", "-c", "import tessera; tessera.TesseraError") == "edited\n"
