"""Line charts as SVG, the same bytes for the same numbers."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pipeline.report.html import data_uri

# Okabe and Ito's, which stay apart under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
UNLISTED = "_"  # matplotlib leaves this label out of the legend
MAX_POINTS, MAX_MARKED_POINTS = 1000, 16
WIDTH, PLOT_HEIGHT, LEGEND_ROW = 4.1, 2.8, 0.17  # inches
STYLE = {
    "svg.hashsalt": "tessera",
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#eaeef2",
}


@dataclass(frozen=True)
class Line:
    label: str
    points: Sequence[Sequence[float]]
    colour: int
    style: str = "-"
    intervals: Sequence[Sequence[float]] = ()
    """Each is an x, a low and a high."""


@dataclass(frozen=True)
class Chart:
    title: str
    uri: str


def points(table: pd.DataFrame, *columns: str) -> list[list[float]]:
    """The rows that have a value in each of these columns, which the table itself may lack."""
    return table.reindex(columns=list(columns)).dropna().to_numpy(float).tolist()


def draw(
    title: str,
    x_label: str,
    lines: Sequence[Line],
    ticks: Sequence[float] = (),
    log: bool = False,
    marks: Sequence[tuple[str, float]] = (),
) -> Chart | None:
    """None if no line has a point. Each of `marks` is a label and the x of a vertical line."""
    if not (lines := [line for line in lines if line.points]):
        return None
    listed = sum(line.label != UNLISTED for line in lines) + len(marks)
    legend = LEGEND_ROW * -(-listed // 2)
    height = PLOT_HEIGHT + legend
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure((WIDTH, height))
        axes = figure.add_axes((0.15, (legend + 0.5) / height, 0.81, (PLOT_HEIGHT - 0.8) / height))
        for line in lines:
            shown = line.points[:: -(-len(line.points) // MAX_POINTS)]
            colour = COLOURS[line.colour % len(COLOURS)]
            marker = "." if len(shown) <= MAX_MARKED_POINTS else None
            x, y = zip(*shown, strict=True)
            axes.plot(x, y, ls=line.style, color=colour, marker=marker, lw=1.3, label=line.label)
            for at, low, high in line.intervals:
                axes.plot([at, at], [low, high], color=colour, marker="_", lw=1)
        for label, at in marks:
            axes.axvline(at, color="#57606a", ls="--", lw=0.9, label=label)
        if log:
            axes.set_xscale("log", base=2)
            axes.minorticks_off()
        if ticks:
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set(title=title, xlabel=x_label)
        figure.legend(loc="lower center", ncols=2, frameon=False, columnspacing=1, fontsize=7.5)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return Chart(title, data_uri("image/svg+xml", buffer.getvalue()))
