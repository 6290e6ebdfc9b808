import re

import pytest
from dvc.utils.serialize import load_yaml

from pipeline.config.load import flatten, load_params, read_yaml
from pipeline.config.profiles import demo_file, profile_names, read_profile
from pipeline.config.schema import Params
from pipeline.core.errors import TesseraError
from tests.projects import REPO, profile_content, profile_params


@pytest.fixture
def load(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "params.yaml").write_bytes(text.encode(encoding))
        return load_params(tmp_path / "params.yaml")

    return from_text


def test_the_paper_profile_is_the_classes_defaults():
    paper, defaults = (
        flatten(p.model_dump()) for p in (profile_params("paper"), Params.model_construct())
    )
    # Where the paper ran, what fits there at once, and what is only shown, are not defaults.
    placement = ("distributed.", "device", "data.watch", "sample.batch_size", "evaluate.batch_size")
    own = (*placement, "sample.showcase", "train_dvae.frechet")
    differences = {
        key: (paper.get(key), defaults.get(key))
        for key in paper | defaults
        if paper.get(key) != defaults.get(key) and not key.startswith(own)
    }
    assert differences == {}


@pytest.mark.parametrize("profile", profile_names(REPO))
def test_every_profile_is_valid(profile):
    assert profile_params(profile).seed == profile_content(profile)["seed"]


def test_params_yaml_shows_every_key():
    # `dvc exp run -S` refuses a key that the file lacks.
    written = flatten(read_yaml(demo_file(REPO)))
    assert flatten(profile_params("demo").model_dump()).keys() - written.keys() == set()


@pytest.mark.parametrize("written", ["1e-6", "1.0e-6", "1E-06", "0.000001", "'1e-6'"])
def test_a_number_with_an_exponent_is_a_number(load, written):
    assert load(f"train_dvae:\n  epsilon: {written}\n").train_dvae.epsilon == 1e-6


def test_dvc_reads_the_same_values():
    assert load_yaml(REPO / "params.yaml") == read_yaml(REPO / "params.yaml")


def test_a_file_saved_on_windows_reads_the_same(load):
    text = demo_file(REPO).read_text(encoding="utf-8")
    assert load(text.replace("\n", "\r\n"), "utf-8-sig") == load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("train_dvae: {kl_wieght: 1}", "dvae.kl_wieght: unknown key. Did you mean `kl_weight`?"),
        ("trian_prior: {}", "trian_prior: unknown key. Did you mean `train_prior`?"),
        ("train_prior: {plateau: {windw: 1}}", "train_prior.plateau.windw: unknown key"),
        ("train_dvae: {pooling: mean}", "train_dvae.pooling: must be 'max' or 'average'"),
        ("train_prior: {steps: -1}", "train_prior.steps: must be greater than or equal to 0"),
        ("train_prior: {steps: 2.5}", "train_prior.steps: must be a valid integer"),
        ("train_prior: {steps: true}", "train_prior.steps: must be a number, not true"),
        ("train_dvae:\n  kl_weight: 6,6", "train_dvae.kl_weight: must be a valid number"),
        ("train_dvae: {kl_weight: .nan}", "train_dvae.kl_weight: must be a finite number"),
        ("data: {image_size: 30}", "data.image_size (30) must be a multiple of 8"),
        ("seed: 1\nseed: 2", 'line 2: not valid YAML: found duplicate key "seed"'),
        ("data:\n\timage_size: 32", "line 2: not valid YAML"),
        ("", "must hold `key: value` lines"),
    ],
)
def test_a_mistake_names_its_key_or_line(load, text, message):
    with pytest.raises(TesseraError) as error:
        load(text)
    assert "params.yaml" in str(error.value) and message in str(error.value)


def test_mistakes_in_several_sections_are_listed_together(load):
    with pytest.raises(TesseraError, match=r"(?s)seed: .*\n.*rerank\.keep: "):
        load("seed: x\nrerank: {keep: 0}")


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_an_encoding_that_dvc_cannot_read_is_refused(load, encoding):
    with pytest.raises(TesseraError, match="Save it as UTF-8"):
        load("seed: 0  # é", encoding)


def test_profiles_extend_one_another_but_not_in_a_circle(tmp_path):
    (tmp_path / "profiles").mkdir()
    texts = {"a": "x: {y: 1, z: 1}", "b": "extends: a\nx: {z: 2}", "c": "extends: c"}
    for name, text in texts.items():
        (tmp_path / "profiles" / f"{name}.yaml").write_text(text)
    assert read_profile("b", tmp_path) == {"x": {"y": 1, "z": 2}}
    with pytest.raises(TesseraError, match="c -> c"):
        read_profile("c", tmp_path)


def test_every_key_in_params_yaml_has_a_comment():
    lines = (REPO / "params.yaml").read_text(encoding="utf-8").splitlines()
    assert [line for line in lines if re.match(r" +\w+:|\w+: ", line) and "  # " not in line] == []
