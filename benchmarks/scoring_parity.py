"""FID of two folders by `tessera score` and by pytorch-fid's own command, on one weights file.

python -m benchmarks.scoring_parity FOLDER FOLDER [--weights FILE]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch
from pytorch_fid import inception

from pipeline.features.pretrained import INCEPTION_URL


def write_random_inception(path: Path, seed: int = 0) -> None:
    """He's initialisation, under which an image still shows in the last layer."""
    with (
        mock.patch.object(inception, "load_state_dict_from_url"),
        mock.patch.object(torch.nn.Module, "load_state_dict"),
    ):
        network = inception.fid_inception_v3()
    torch.manual_seed(seed)
    for module in network.modules():
        if isinstance(module, torch.nn.Conv2d | torch.nn.Linear):
            torch.nn.init.kaiming_normal_(module.weight)
    torch.nn.init.zeros_(network.fc.bias)
    torch.save(network.state_dict(), path)


def cached_weights(torch_home: Path) -> Path:
    """Where pytorch-fid looks before it downloads."""
    (folder := torch_home / "hub/checkpoints").mkdir(parents=True, exist_ok=True)
    return folder / INCEPTION_URL.rpartition("/")[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs=2)
    parser.add_argument("--weights", type=Path, help="the default is seeded random weights")
    arguments = parser.parse_args()
    first, second = arguments.folders
    with tempfile.TemporaryDirectory() as home:
        weights = cached_weights(Path(home))
        if arguments.weights:
            shutil.copyfile(arguments.weights, weights)
        else:
            write_random_inception(weights)

        def output(*command: str) -> str:
            environment = os.environ | {"TORCH_HOME": home}
            return subprocess.check_output(
                [sys.executable, "-m", *command], env=environment
            ).decode()

        # One image at a time: pytorch-fid cannot batch images of different sizes.
        printed = output("pytorch_fid", first, second, "--batch-size=1", "--num-workers=0")
        flags = ["--features=inception", f"--weights={weights}", "--json"]
        scored = output("tessera", "score", first, "--reference", second, *flags)
    ours, theirs = json.loads(scored)["fid"]["0"], float(printed.split()[-1])
    print(json.dumps({"tessera": ours, "pytorch_fid": theirs, "relative": abs(ours / theirs - 1)}))


if __name__ == "__main__":
    main()
