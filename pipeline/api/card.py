"""The model card: what the model is, what it was trained on, and how it measured."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.config.load import flatten
from pipeline.core import files
from pipeline.core.weights import read_description
from pipeline.data.bpe import Bpe
from pipeline.data.shards import read_description as describe_pairs
from pipeline.evaluation.scores import SCORES

REPORTED_STAGES = ("train_dvae", "train_prior", "train_clip", "rerank", "evaluate")
CARD = """\
---
pipeline_tag: text-to-image
library_name: tessera
---

# A Tessera text-to-image model

It draws {size} × {size} images for English captions by the method of "Zero-Shot Text-to-Image
Generation" (Ramesh et al., 2021): a transformer samples an image's discrete codes, a {decoder}
decodes them, and a contrastive model ranks the candidates.

With Tessera installed, in this folder:

```sh
tessera generate "a caption" --model . --out samples
```

## Parts

{parts}{pretrained}

## Training data

{data}

## Metrics

From the project's `metrics/` folder at the time of export.

{metrics}

{scores}

## Limits

The model knows only what its training pairs show. It can reproduce training images closely, and
it repeats their biases. Captions are lowercased and cut at {text_length} tokens. Nothing filters
what it draws. The licences of the data and of any pretrained part may bind the weights and images.
"""


def _text(value: Any) -> str:
    """Names come from users' files, and must not be read as Markdown or HTML."""
    return re.sub(r"([\\`*_\[\]<>|&])", r"\\\1", " ".join(str(value).split()))


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([_text(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _data(root: Path) -> str:
    pairs = describe_pairs(root / "outputs" / "filter_pairs")
    train = pairs["splits"]["train"]
    sources = [(s["name"], f"{s['read']:,}", f"{s['kept']:,}") for s in pairs["sources"]]
    credits = "\n".join(f"- {_text(credit)}" for credit in pairs["credits"])
    size = f"The training split has {train['images']:,} images and {train['pairs']:,} captions."
    terms = f"Credits:\n\n{credits}" if credits else "The sources carry no record of their licence."
    return "\n\n".join([size, _table(("source", "pairs read", "pairs kept"), sources), terms])


def _pretrained(about: Mapping[str, Any] | None) -> str:
    if about is None:
        return ""
    licence = (
        f"Its licence is {_text(about['licence'])}"
        if about["licence"]
        else "Its licence was not recorded, so ask its publisher"
    )
    return (
        f"\n\n`dvae/` holds a copy of the pretrained VQGAN {_text(about['origin'])} "
        f"({about['family']}), which was trained on other data than that below. {licence}."
    )


def project_metrics(root: Path) -> dict[str, float]:
    """The final figures of the stages that have run, as `stage.name`."""
    paths = {stage: root / "metrics" / f"{stage}.json" for stage in REPORTED_STAGES}
    found = flatten({stage: files.read_json(p) for stage, p in paths.items() if p.exists()})
    return {name: value for name, value in found.items() if isinstance(value, int | float)}


def model_card(root: Path, parts: Mapping[str, Path], fingerprints: Mapping[str, str]) -> str:
    dvae, prior = (read_description(parts[kind], kind)["shape"] for kind in ("dvae", "prior"))
    pretrained = read_description(parts["dvae"], "dvae").get("pretrained")
    about = {
        "dvae": f"{prior['grid']} × {prior['grid']} codes out of {dvae['codes']:,}",
        "bpe": f"{Bpe.load(parts['bpe']).vocabulary_size:,} tokens",
        "prior": f"{prior['layers']} layers of width {prior['width']}",
        "reranker": read_description(parts["reranker"], "reranker")["origin"],
    }
    rows = [(f"{part}/", text, fingerprints[part]) for part, text in about.items()]
    return CARD.format(
        size=dvae["image_size"],
        text_length=prior["text_length"],
        parts=_table(("folder", "holds", "fingerprint"), rows),
        decoder="VQGAN" if pretrained else "dVAE",
        pretrained=_pretrained(pretrained),
        data=_data(root),
        metrics=_table(("metric", "value"), project_metrics(root).items()),
        scores=_table(("score", "is", "better"), ((s.name, s.meaning, s.better) for s in SCORES)),
    )
