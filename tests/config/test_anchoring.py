from pipeline.config.anchoring import anchor_paths
from pipeline.config.schema import Params
from tests.sources.files import write


def test_a_copy_of_the_project_finds_its_weights_statistics_and_models(tmp_path, monkeypatch):
    names = ["w.pth", "s.npz", "clip.bin", "openai/encoder.pkl", "old/model.json", "old/README"]
    write(
        tmp_path, dict.fromkeys([*names, "tracked.pth", "copy/tracked.pth", "copy/old/README"], "")
    )
    evaluate = {"weights": "w.pth", "statistics": {"coco": "s.npz", "cub": "absent.npz"}}
    evaluate["clip"] = {"model": "ViT-B-32", "pretrained": "openai:clip.bin"}
    given = {"evaluate": evaluate, "find_overlap": {"weights": "tracked.pth"}}
    given |= {"train_dvae": {"start_from": "openai"}, "train_prior": {"start_from": "old"}}
    params = Params.model_validate(given)
    monkeypatch.chdir(tmp_path / "copy")
    assert anchor_paths(params) == params
    monkeypatch.setenv("DVC_ROOT", str(tmp_path))
    found = anchor_paths(params)
    assert found.evaluate.weights == f"{tmp_path}/w.pth"
    assert found.evaluate.statistics == {"coco": f"{tmp_path}/s.npz", "cub": "absent.npz"}
    assert found.evaluate.clip.pretrained == f"openai:{tmp_path}/clip.bin"
    assert found.train_dvae.start_from == f"{tmp_path}/openai"
    assert found.train_prior.start_from == f"{tmp_path}/old"
    assert (found.train_clip.pretrained, found.find_overlap.weights) == ("openai", "tracked.pth")
