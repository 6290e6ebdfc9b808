"""Each family of VQGAN goes through the stages, the export, sampling and priming."""

import shutil

import pytest
from PIL import Image

import tessera
from tests import commands
from tests.models.vqgan import published
from tests.projects import run_stage

FAMILIES = {
    "diffusers": lambda path: published.diffusers_model(**published.MOVQ).save_pretrained(path),
    "taming": lambda path: published.save_taming(path / "last.ckpt", published.taming_model(True)),
    "llamagen": lambda path: published.save_llamagen(path / "vq.pt", published.taming_model()),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_a_pretrained_vqgan_is_exported_and_draws(smoke, ready_for, tmp_path, capsys, family):
    (tmp_path / "vqgan").mkdir()
    FAMILIES[family](tmp_path / "vqgan")
    given = {"pretrained": str(tmp_path / "vqgan"), "pretrained_licence": "CC-BY-4.0"}
    changes = {"train_dvae": given | {"enough_images": 5000}, "train_prior.steps": 2}
    root = ready_for("train_dvae", changes | {"tokenize_images.views": 1})
    for stage in ("train_bpe", "train_clip"):
        shutil.copytree(smoke(stage) / "outputs" / stage, root / "outputs" / stage)
    assert run_stage(root, "train_dvae")["psnr"] > 0
    printed = capsys.readouterr()
    assert f"4 x 4 codes out of {published.CODES}" in printed.out and "too few" in printed.err
    assert (root / "outputs/train_dvae/reconstructions.png").is_file()
    run_stage(root, "tokenize_images")
    run_stage(root, "train_prior")

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        commands.tessera("export", tmp_path / "export")
    shutil.rmtree(tmp_path / "vqgan")
    assert "CC-BY-4.0" in (tmp_path / "export/README.md").read_text()
    model = tessera.load(tmp_path / "export")
    (sample,) = model.generate("a heart", candidates=2, keep=1, prime=Image.new("RGB", (20, 20)))
    assert sample.image.size == (16, 16)
