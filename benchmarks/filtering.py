"""filter_pairs against a plain Pillow loop; its cost, and `tessera check`'s, as pairs grow tenfold.

Each pair is one photo with one caption. The photos are those of FOLDER, linked many times over.
"""

import argparse
import io
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil
from PIL import Image
from ruamel.yaml import YAML

from pipeline.config.load import overlay, read_yaml
from pipeline.core.files import write_json
from pipeline.filtering.pool import cores

REPO = Path(__file__).resolve().parent.parent
WORDS = (
    ("a small", "an old", "a brown", "a tired", "one young", "a happy", "a wet"),
    ("dog", "woman", "horse", "cook", "bird", "skier", "boy", "cat", "farmer"),
    ("stands beside", "looks at", "walks past", "sits under", "waits near"),
    ("a red bus", "the kitchen table", "two tall trees", "a plate of food"),
)
LAYOUTS = ["folder", "table", "ids", "tar"]
SCALING_PHOTO, SCALING_IMAGE = 96, 32


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    memory: int = 0


def make_pairs(folder: Path, photos: list[Path], count: int, layout: str = "folder") -> None:
    """`table` is a CSV of names, and `ids` a JSON object keyed by unpadded ids."""
    images = folder / "images" if layout in ("table", "ids") else folder
    images.mkdir(parents=True)
    captions = {n: " ".join(words[n % len(words)] for words in WORDS) for n in range(count)}
    if layout == "tar":
        with tarfile.open(folder / "0.tar", "w") as tar:
            for number, caption in captions.items():
                photo = photos[number % len(photos)].read_bytes()
                for end, data in ("jpg", photo), ("txt", caption.encode()):
                    member = tarfile.TarInfo(f"{number:07d}.{end}")
                    member.size = len(data)
                    tar.addfile(member, io.BytesIO(data))
        return
    for number, caption in captions.items():
        (images / f"{number:07d}.jpg").symlink_to(photos[number % len(photos)])
        if layout == "folder":
            (folder / f"{number:07d}.txt").write_text(caption)
    if layout == "table":
        rows = (f"{number:07d}.jpg,{text}\n" for number, text in captions.items())
        (folder / "set.csv").write_text("image,caption\n" + "".join(rows))
    if layout == "ids":
        write_json(folder / "set.json", {number: {"p": text} for number, text in captions.items()})


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _decode_and_resize(size: int, path: Path) -> None:
    with Image.open(path) as image:
        image.convert("RGB").resize((size, size))


def plain_loop(folder: Path, size: int) -> Cost:
    start, cpu = time.perf_counter(), _children_cpu()
    with ProcessPoolExecutor(cores()) as pool:
        list(pool.map(partial(_decode_and_resize, size), folder.glob("*.jpg"), chunksize=16))
    return Cost(time.perf_counter() - start, _children_cpu() - cpu)


def _memory(process: psutil.Process) -> int:
    """The largest resident size among the stage and its workers."""
    try:
        return max(each.memory_info().rss for each in [process, *process.children()])
    except psutil.Error:
        return 0


def stage(folder: Path, size: int, count: int, check: bool = False) -> Cost:
    """The whole command, from the interpreter's start to the output's fingerprint."""
    with tempfile.TemporaryDirectory() as name:
        project = Path(name)
        shutil.copy(REPO / "dvc.yaml", project)
        changes = {"data": {"source": str(folder)}, "filter_pairs": {"hold_out": []}}
        params = overlay(read_yaml(REPO / "params.yaml"), changes)
        YAML().dump(_with_size(params, size), project / "params.yaml")
        command = [
            sys.executable,
            "-m",
            *(["tessera", "check", str(folder)] if check else ["stages.filter_pairs"]),
        ]
        environment = os.environ | {"PYTHONPATH": str(REPO)}
        start, cpu, peak = time.perf_counter(), _children_cpu(), 0
        process = psutil.Popen(command, cwd=project, env=environment, stdout=subprocess.PIPE)
        while process.poll() is None:
            peak = max(peak, _memory(process))
            time.sleep(0.1)
        cost = Cost(time.perf_counter() - start, _children_cpu() - cpu, peak)
        if f" {count:,} pairs" not in process.stdout.read().decode() or process.returncode:
            raise SystemExit("error: not every pair was read.")
    return cost


def _with_size(params: dict[str, object], size: int) -> dict[str, object]:
    """The later stages' sections are left at their defaults, which suit 256 pixels."""
    if size == 256:
        params = {key: params[key] for key in ("data", "filter_pairs")}
    return overlay(params, {"data": {"image_size": size}})


def compare(work: Path, photos: list[Path], count: int, size: int) -> None:
    make_pairs(folder := work / "pairs", photos, count)
    plain, ours = plain_loop(folder, size), stage(folder, size, count)
    print(f"{count:,} pairs of {len(photos)} photos, image_size {size}, {cores()} cores\n")
    print("| | pairs a second | CPU ms a pair |\n| --- | --- | --- |")
    for name, cost in ("plain Pillow loop", plain), ("filter_pairs", ours):
        print(f"| {name} | {count / cost.seconds:,.0f} | {1000 * cost.cpu_seconds / count:.2f} |")
    ratios = plain.seconds / ours.seconds, plain.cpu_seconds / ours.cpu_seconds
    print(f"| ratio | {ratios[0]:.2f}x | {ratios[1]:.2f}x |")


def scale(work: Path, photos: list[Path], count: int, layouts: list[str]) -> None:
    """On thumbnails, which leave the bookkeeping, where growth would hide, as most of the work."""
    small = [work / f"{number}.jpg" for number in range(len(photos))]
    for photo, path in zip(photos, small, strict=True):
        with Image.open(photo) as image:
            image.thumbnail((SCALING_PHOTO, SCALING_PHOTO))
            image.convert("RGB").save(path)
    print(f"\n| from {count:,} to {10 * count:,} pairs | CPU seconds | peak memory, MB |")
    print("| --- | --- | --- |")
    for layout in layouts:
        folders = {pairs: work / f"{layout}-{pairs}" for pairs in (count, 10 * count)}
        for pairs, folder in folders.items():
            make_pairs(folder, small, pairs, layout)
        for name in "check", "filter_pairs":
            few, many = (stage(f, SCALING_IMAGE, n, name == "check") for n, f in folders.items())
            seconds = _growth(few.cpu_seconds, many.cpu_seconds)
            memory = _growth(few.memory / 2**20, many.memory / 2**20)
            print(f"| `{name}`, {layout} | {seconds} | {memory} |", flush=True)


def _growth(few: float, many: float) -> str:
    return f"{few:.1f} to {many:.1f}: {many / few:.2f}×"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds at least 100 JPEG photos")
    parser.add_argument("--pairs", type=int, default=20_000, help="to compare on; 0 skips it")
    parser.add_argument("--scale", type=int, default=20_000, help="to grow from; 0 skips it")
    parser.add_argument("--image-size", type=int, default=256, choices=(32, 256))
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=LAYOUTS, help="to grow")
    arguments = parser.parse_args()
    photos = sorted(path.resolve() for path in arguments.folder.rglob("*.jpg"))[:1000]
    if not photos:
        parser.error(f"there is no .jpg under {arguments.folder}")
    with tempfile.TemporaryDirectory() as work:
        if arguments.pairs:
            compare(Path(work), photos, arguments.pairs, arguments.image_size)
        if arguments.scale:
            scale(Path(work), photos, arguments.scale, arguments.layouts)


if __name__ == "__main__":
    main()
