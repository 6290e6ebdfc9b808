"""Held-out loss of the paper's 16-bit, compressed training beside plain float32 training.

It trains on the tokens of a finished project, on 2 machines x 2 shards, and changes nothing there.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from pipeline.config.load import overlay, read_yaml

WIDTH, RANK = 80, 18  # 0.225, where the paper has 0.226
PAPER_METHOD = {"muon_rate_factor": None, "favour_short_captions": 0, "token_shift": False}
SIXTEEN_BITS = {"precision": "float16", "master_weights": False, "moments": "16bit"}
VARIANTS: dict[str, dict[str, Any]] = {
    "float32": {"precision": "float32", "moments": "float32", "compression": {"rank": None}},
    "powersgd": {**SIXTEEN_BITS, "compression": {"rank": RANK}},
    "no_error_feedback": {**SIXTEEN_BITS, "compression": {"rank": RANK, "error_feedback": False}},
}


def held_out_losses(project: Path, variant: str, steps: int) -> dict[str, float]:
    size = {"width": WIDTH, "heads": 2, "layers": 2, "batch_size": 16, "learning_rate": 3e-3}
    loop = {
        "steps": steps,
        "warmup_steps": 30,
        "decay_steps": steps,
        "decay_curve": "cosine",
        "checkpoint_every": steps,
        "validate_every": steps,
    }
    # Plain training is the same on any mesh, so it takes the cheapest.
    side = 1 if variant == "float32" else 2
    changes = {
        "train_prior": {**size, **loop, "preview_captions": 0, **PAPER_METHOD, **VARIANTS[variant]},
        "distributed": {"machines": side, "processes_per_machine": side, "launcher": None},
    }
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        shutil.copy(project / "dvc.yaml", root)
        YAML().dump(overlay(read_yaml(project / "params.yaml"), changes), root / "params.yaml")
        for stage in ("train_bpe", "train_dvae", "tokenize_images"):
            shutil.copytree(project / "outputs" / stage, root / "outputs" / stage)
        subprocess.run([sys.executable, "-m", "stages.train_prior"], cwd=root, check=True)
        metrics = json.loads((root / "metrics/train_prior.json").read_text())
    return {key: metrics[key] for key in ("test_image_loss", "test_text_loss")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path, nargs="?", default=Path())
    parser.add_argument("--steps", type=int, default=1000)
    arguments = parser.parse_args()
    for name in VARIANTS:
        losses = held_out_losses(arguments.project, name, arguments.steps)
        print(json.dumps({name: losses}), flush=True)
