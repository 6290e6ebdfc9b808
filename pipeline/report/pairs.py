"""The page on which a person sets the overlap threshold by eye (section 3.2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from pipeline.report.html import render

AROUND, SPREAD = 100, 200

TEMPLATE = """
<p>Each evaluation image (left) is beside its nearest training image (right), closest first.
Those <a href="#threshold-1">above the red line</a> count as overlap. To move the line, find the
last pair that is a copy, and give its closeness or a little less as <code>{{ key }}</code>.</p>
{% for section in sections %}
{% set line %}
<div class="threshold" id="threshold-{{ loop.index }}">threshold {{ threshold|number }}</div>
{% endset %}
<h2>{{ section.name }}</h2>
<p>{{ section.flagged|number }} of {{ section.images|number }} images are flagged.
{% if section.pairs|length < section.images %}
Shown are all the pairs near the line, and an even spread of the others.
{% endif %}</p>
<div class="cards">
{% for pair in section.pairs %}
{% if pair.rank == section.flagged %}{{ line }}{% endif %}
<figure>
<figcaption class="{{ 'copy' if pair.rank < section.flagged }}">{{ "%.4f"|format(pair.closeness) }}
<small>#{{ pair.rank + 1 }}</small></figcaption>
<div class="row">
{% for image in pair.images %}
<img src="{{ image|uri }}" alt="{{ pair.names[loop.index0] }}"
  title="{{ pair.names[loop.index0] }}">
{% endfor %}
</div>
</figure>
{% endfor %}
{% if section.flagged == section.images %}{{ line }}{% endif %}
</div>
{% endfor %}
"""


@dataclass(frozen=True)
class Pair:
    rank: int
    closeness: float
    names: tuple[str, str]
    images: tuple[Image.Image, Image.Image]


@dataclass(frozen=True)
class Section:
    name: str
    images: int
    flagged: int
    pairs: Sequence[Pair]


def shown_ranks(images: int, flagged: int) -> list[int]:
    if images <= 2 * AROUND + SPREAD:
        return list(range(images))
    near = range(max(0, flagged - AROUND), min(images, flagged + AROUND))
    return sorted({*near, *np.linspace(0, images - 1, SPREAD).round().astype(int).tolist()})


def pairs_page(sections: Sequence[Section], threshold: float, key: str) -> bytes:
    """`key` is the parameter or flag that sets the threshold."""
    size = sections[0].pairs[0].images[0].width
    title = "Overlap with the training images"
    return render(TEMPLATE, title, size, sections=sections, threshold=threshold, key=key)
