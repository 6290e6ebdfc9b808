"""The page on which a person sets the overlap threshold by eye (section 3.2)."""

from collections.abc import Sequence

from pipeline.overlap.listing import MatchList
from pipeline.report.html import render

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


def pairs_page(sections: Sequence[MatchList], threshold: float, key: str) -> bytes:
    """`key` is the parameter or flag that sets the threshold."""
    size = sections[0].pairs[0].images[0].width
    title = "Overlap with the training images"
    return render(TEMPLATE, title, size, sections=sections, threshold=threshold, key=key)
