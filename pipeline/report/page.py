"""The report: one page that needs no other file."""

from pathlib import Path
from typing import Any

import pandas as pd
from PIL import Image

from pipeline.config.evaluate import INCEPTION
from pipeline.config.prepare_evaluation import COMPOSITION, SHOWCASE
from pipeline.core import files
from pipeline.data.shards import read_description
from pipeline.evaluation.results import by_radius, models_of, read_results, score_table
from pipeline.evaluation.scores import SCORES
from pipeline.report.curves import curve_charts, score_charts
from pipeline.report.html import image_uri, render

TEMPLATE = """
{% macro charts(drawn) %}
<div class="cards">
{% for chart in drawn %}<img class="chart" src="{{ chart.uri }}" alt="{{ chart.title }}">
{% endfor %}
</div>
{% endmacro %}

<nav><a href="#samples">Samples</a> <a href="#scores">Scores</a> <a href="#overlap">Overlap</a>
<a href="#reconstructions">Reconstructions</a> <a href="#training">Training</a>
<a href="#data">Data</a></nav>

<h2 id="samples">Samples</h2>
<p>Under each caption are the best of {{ results.candidates }} candidates, the best on the left.
Under each sample are its nearest training image and their closeness, in
<span class="copy">red</span> from {{ results.threshold|number }}, where it counts as a copy.
The search ignores colour, so a training image in other colours is a copy too.</p>
{% for name, entries in galleries %}
<section id="samples-{{ name }}">
{% if name == "showcase" %}<h3>Showcase</h3>
{% elif name == "composition" %}<h3>Held-out compositions</h3>
<p>No training image had any of these captions (<code>filter_pairs.hold_out</code>).</p>
{% else %}<h3>The first captions of {{ name }}</h3>{% endif %}
<div class="cards">
{% for entry in entries %}
<figure><figcaption>{{ entry.caption }}</figcaption><div class="row">
{% for sample in entry.samples %}
<div><img src="{{ picture(sample.file) }}" alt="sample {{ loop.index }}">
<img src="{{ picture(sample.nearest) }}" title="{{ sample.nearest_caption }}"
  alt="nearest training image: {{ sample.nearest_caption }}">
<span class="{{ 'copy' if sample.closeness >= results.threshold else 'quiet' }}">
{{- "%.2f"|format(sample.closeness) }}</span></div>
{% endfor %}
{% if entry.real %}
<div class="real quiet"><img src="{{ picture(entry.real) }}" alt="the real image">real</div>
{% endif %}
</div></figure>
{% endfor %}
</div>
</section>
{% endfor %}

<h2 id="scores">Scores</h2>
<p>The features are <b>{{ results.features }}</b>'s.
{% if not standard %}Published FID and IS use Inception's, so these cannot be compared with them.
{% endif %}
{% if results.rows[0]["is"] is none %}This model has no classifier, so there is no IS.
{% endif %}
Tables are at blur radius {{ "%g"|format(results.radii[0]) }}; small figures and bars are 95%
intervals. Two yardsticks show what can be reached: other <i>real</i> images, and the dVAE's
<i>reconstructions</i> of the reference images.
{% if results.clip == "reranker" %}
The reranker gives the CLIP score and also chose the samples, which flatters them.
{% endif %}</p>
<ul>{% for score in legend %}
<li><b>{{ score.title }}</b>: {{ score.meaning }}; {{ score.better }} is better.</li>
{% endfor %}</ul>
{% for warning in results.warnings %}<p class="warning">{{ warning }}</p>{% endfor %}
{% for name, rows, drawn in scores %}
<h3>{{ name }}</h3>
<div class="scroll"><table>
<tr><th></th>{% for title in columns.values() %}<th>{{ title }}</th>{% endfor %}</tr>
{% for row in rows %}
<tr><th>{{ row.model }}</th>
{% for key in columns %}
<td>{{ row.get(key)|number }}{% if key ~ "_low" in row %}<br>
<small>{{ row[key ~ "_low"]|number }} to {{ row[key ~ "_high"]|number }}</small>{% endif %}</td>
{% endfor %}
</tr>
{% endfor %}
</table></div>
{{ charts(drawn) }}
{% endfor %}

<h2 id="overlap">Overlap with the training images</h2>
<div class="scroll"><table>
<tr><th></th><th>reference images that match one</th><th>samples that copy one</th></tr>
{% for name, set in results.sets.items() %}
<tr><th>{{ name }}</th>
{% for part, whole in (set.overlap, set.references), (set["copies"], set.captions) %}
<td>{{ (part / whole)|share }} <small>({{ part|number }} of {{ whole|number }})</small></td>
{% endfor %}
</tr>
{% endfor %}
</table></div>
<p>The threshold finds {{ overlap.planted_found|share }} of planted copies. No model saw the
reference images, so their share is what the data's own repeats give; a share of samples well
above it points to memorising. Every pair is in <code>outputs/find_overlap/</code>, with
<code>pairs.html</code> for setting the threshold by eye.</p>

<h2 id="reconstructions">Reconstructions</h2>
<p>Test images, each with what the dVAE makes of its argmax codes.</p>
<img class="sheet" src="{{ reconstructions }}" alt="test images and their reconstructions">

<h2 id="training">Training</h2>
<p>The dashed line marks the step whose weights were handed on to the later stages.</p>
{{ charts(curves) }}

<h2 id="data">Data</h2>
<p>The filters kept {{ data.kept|number }} of {{ data.read|number }} pairs:
{% for split, sizes in data.splits.items() %}{{ sizes.pairs|number }} in {{ split }}
{{- "." if loop.last else "," }} {% endfor %}
{% if data.sources|length > 1 %}{% for source in data.sources %}
From {{ source.name }} they kept {{ source.kept|number }} of {{ source.read|number }}.
{% endfor %}{% endif %}</p>
<div class="scroll"><table>
<tr><th>dropped as</th><th>pairs</th><th>share</th><th class="text">examples</th></tr>
{% for verdict, count in data.verdicts.items() if verdict != "kept" %}
<tr><td>{{ verdict }}</td><td>{{ count|number }}</td><td>{{ (count / data.read)|share }}</td>
<td class="text">
{% for example in data.examples.get(verdict, []) %}
<div>{{ example.caption|truncate(100) }} <small>{{ example.image|truncate(100) }}
{% if example.reason %}({{ example.reason }}){% endif %}</small></div>
{% endfor %}
</td></tr>
{% endfor %}
</table></div>
{% if data.credits %}<p class="quiet">Credits: {{ data.credits|join("; ") }}.</p>{% endif %}
"""
FIRST_GALLERIES = (SHOWCASE, COMPOSITION)


def _picture(path: Path, lossless: bool = False) -> str:
    with Image.open(path) as image:
        return image_uri(image.convert("RGB"), lossless)


def _first_rows(table: pd.DataFrame, name: str) -> list[dict[str, Any]]:
    """Of each model, without the figures that it lacks."""
    rows = (by_radius(table, name, model).head(1) for model in models_of(table, name))
    return [row.dropna(axis="columns").to_dict("records")[0] for row in rows]


def report_page(data: Path, dvae: Path, evaluation: Path, metrics: Path) -> bytes:
    """The first three are outputs of `filter_pairs`, `train_dvae` and `evaluate`."""
    results, description = read_results(evaluation), read_description(data)
    table = score_table(results)
    titles = {n: title for score in SCORES for n, title in score.titles.items() if n in table}
    return render(
        TEMPLATE,
        "Tessera report",
        description["image_size"],
        results=results,
        standard=results["features"] == INCEPTION,
        galleries=sorted(results["gallery"].items(), key=lambda g: g[0] not in FIRST_GALLERIES),
        picture=lambda name: _picture(evaluation / name),
        scores=[(n, _first_rows(table, n), score_charts(results, n)) for n in results["sets"]],
        legend=SCORES,
        columns={"images": "images"} | titles,
        overlap=files.read_json(metrics / "find_overlap.json"),
        reconstructions=_picture(dvae / "reconstructions.png", lossless=True),
        curves=curve_charts(metrics),
        data=description,
    )
