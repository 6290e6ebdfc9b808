import hashlib
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from pipeline.core.errors import TesseraError
from pipeline.evaluation.preflight import check_evaluation
from pipeline.features import pretrained
from tests.projects import REPO, profile_params

INCEPTION = {"evaluate.features": "inception", "evaluate.feature_size": None}


@pytest.fixture
def release(tmp_path, monkeypatch):
    """The file that a local server gives as Inception's weights. It does not exist yet."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/inception.pth"
        monkeypatch.setattr(pretrained, "INCEPTION_URL", url)
        monkeypatch.setattr(
            pretrained, "INCEPTION_DIGEST", hashlib.sha256(b"right").hexdigest()[:8]
        )
        monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "inception.pth"
        server.shutdown()


def test_missing_weights_say_where_to_get_them_and_a_download_is_checked_and_kept(release):
    params = profile_params(changes=INCEPTION)
    with pytest.raises(TesseraError, match=r"404.*Fetch http\S+inception.pth.*evaluate.weights"):
        check_evaluation(params)
    release.write_bytes(b"a proxy's error page")
    with pytest.raises(TesseraError, match="wrong checksum"):
        check_evaluation(params)
    release.write_bytes(b"right")
    check_evaluation(params)
    release.unlink()
    assert pretrained.find_weights("inception", None, "key").read_bytes() == b"right"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"evaluate.weights": "absent.pth"}, "evaluate.weights: there is no file absent.pth"),
        ({"evaluate.weights": "other.npz"}, "other.npz could not be loaded"),
        ({"evaluate.features": "inception"}, "evaluate.feature_size: Inception sees 299"),
        ({"evaluate.features": "resnet18"}, "evaluate.features: must be `inception` or a timm"),
        ({"evaluate.blur_radii": 2}, "evaluate.blur_radii: must be a list"),
        ({"evaluate.blur_radii": [-1]}, "evaluate.blur_radii.0: must be greater"),
        ({"evaluate.baselines.gan": {"source": ".", "set": "coco"}}, "gan.set: there is no set"),
        ({"evaluate.baselines.real": {"source": "."}}, "Choose another name"),
        ({"evaluate.statistics.held_out": "absent.npz"}, "there is no file absent.npz"),
        ({"evaluate.statistics.held_out": "other.npz"}, "describes 3 features.*gives 512"),
        ({"evaluate.statistics.held_out": "other.npz", "evaluate.blur_radii": [1]}, "Add 0"),
        ({"evaluate.clip": {"model": "ViT-X", "pretrained": "a"}}, "^evaluate.clip: open_clip has"),
        ({"train_clip.pretrained": "absent.pt"}, "train_clip.pretrained"),
        ({"prepare_evaluation.sets": {"../up": {"source": "."}}}, "becomes a folder"),
    ],
)
def test_mistakes_are_named_before_any_training(changes, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("other.npz", mu=np.zeros(3), sigma=np.eye(3))
    with pytest.raises(TesseraError, match=message):
        check_evaluation(profile_params(changes=changes))


def test_the_demo_is_checked_without_torch():
    script = (
        "import sys; from pipeline.evaluation.preflight import check_evaluation;"
        "from tests.projects import profile_params;"
        "check_evaluation(profile_params('demo')); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=REPO, check=True)
