"""dvc.yaml declares what each stage uses. test_pipeline.py checks the same of a real run."""

import ast
import operator

import pytest

from pipeline.config.load import flatten, read_yaml
from pipeline.core.errors import TesseraError
from pipeline.core.files import files_under
from pipeline.runner.declarations import code_dependencies, resources
from tests.projects import REPO, make_project, profile_params
from tests.tracking.conftest import stage_in

STAGES = read_yaml(REPO / "dvc.yaml")["stages"]
KEYS = list(flatten(profile_params().model_dump()))


def declares(stage, key):
    names = STAGES[stage].get("params", [])
    return any(isinstance(name, dict) or f"{key}.".startswith(f"{name}.") for name in names)


def nodes_of(path):
    return list(ast.walk(ast.parse((REPO / path).read_bytes())))


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_can_read_the_keys_that_it_declares_and_no_other(name, tmp_path):
    with stage_in(make_project(tmp_path), name) as stage:
        for key in KEYS:
            if declares(name, key):
                operator.attrgetter(key)(stage.params)
            else:
                with pytest.raises(TesseraError, match=f"Add it to stages.{name}.params"):
                    operator.attrgetter(key)(stage.params)


def test_a_stages_code_has_no_other_way_to_the_params():
    code = {path for stage in STAGES for path in code_dependencies(REPO, stage, [])}
    readers = {
        path
        for path in code
        if path.endswith(".py")
        for node in nodes_of(path)
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("load_params")
    }
    assert readers == {"pipeline/runner/stage.py"}


@pytest.mark.parametrize("stage", STAGES)
def test_keys_named_in_a_stages_file_are_declared_also_on_branches_that_tests_never_take(stage):
    nodes = nodes_of(f"stages/{stage}.py")
    inner = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    chains = [ast.unparse(n) for n in nodes if isinstance(n, ast.Attribute) and n not in inner]
    named = [c.removeprefix("stage.params.") for c in chains if c.startswith("stage.params.")]
    # A section that is passed on whole still refuses its undeclared keys, as tested above.
    within = {key: [leaf for leaf in KEYS if leaf.startswith(f"{key}.")] for key in named}
    assert [k for k in named if not any(declares(stage, x) for x in [k, *within[k]])] == []


def test_every_key_reruns_a_stage_unless_it_only_says_where_to_run():
    working = [stage for stage in STAGES if stage not in ("check_params", "record_run")]
    idle = [key for key in KEYS if not any(declares(stage, key) for stage in working)]
    assert [key for key in idle if not key.startswith("distributed.")] == []


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_lists_exactly_its_code(name):
    listed = [path for path in STAGES[name]["deps"] if path.startswith(("stages/", "pipeline/"))]
    wanted = code_dependencies(REPO, name, STAGES[name].get("params", []))
    assert listed == wanted, "run `python -m pipeline.runner.declarations`"


def test_every_template_belongs_to_a_module():
    paths = {path.relative_to(REPO).as_posix() for path in files_under(REPO / "pipeline")}
    modules = {path for path in paths if path.endswith(".py")}
    assert paths - modules == {found for module in modules for found in resources(REPO, module)}


def test_late_and_relative_imports_and_named_files_count_and_type_hints_do_not(tmp_path):
    sources = {
        "stages/s.py": "def main():\n from pipeline.a import b",
        "pipeline/a/__init__.py": "LIMIT = 1",
        "pipeline/a/b.py": "from . import c\nif TYPE_CHECKING:\n import pipeline.a.hints",
        "pipeline/a/c.py": "PAGES, WORDS = HERE / 'templates', HERE / 'words.txt'",
        "pipeline/a/templates/page.html": "page",
        "pipeline/a/words.txt": "words",
    }
    unused = {"pipeline/a/hints.py": "X = 1", "pipeline/a/other.txt": "other"}
    for path, text in (sources | unused).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert set(code_dependencies(tmp_path, "s", [])) == set(sources)
