import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tessera.sweep.plan import label
from tessera.sweep.summary import json_rows, printed_table, shown_metrics, summarise

VARIANTS = [{"a.b": 9}, {"a.b": None}]


def summary_of(first, second):
    """Each maps seeds to the values of one metric."""
    rows = [
        (label(variant), seed, "stage/metric", value)
        for variant, values in zip(VARIANTS, (first, second), strict=True)
        for seed, value in values.items()
    ]
    runs = pd.DataFrame(rows, columns=["params", "seed", "metric", "value"])
    return summarise(runs, list(map(label, VARIANTS)))


def differences(row):
    return [row[f"difference{end}"] for end in ("", "_low", "_high")]


@pytest.mark.parametrize("seeds", [2, 3, 10])
def test_the_intervals_are_scipys(seeds):
    a, b = np.random.default_rng(seeds).normal(5, 2, (2, seeds))
    first, second = json_rows(summary_of(dict(enumerate(a)), dict(enumerate(b))), VARIANTS)
    assert (first["params"], second["params"], second["seeds"]) == (*VARIANTS, seeds)
    assert differences(first) == [0, 0, 0]
    alone, paired = stats.ttest_1samp(b, 0), stats.ttest_rel(b, a)
    expected = b.mean(), *alone.confidence_interval(0.95)
    assert (second["mean"], second["low"], second["high"]) == pytest.approx(expected, rel=1e-12)
    expected = (b - a).mean(), *paired.confidence_interval(0.95)
    assert differences(second) == pytest.approx(expected, rel=1e-12)


def test_only_seeds_that_both_values_finished_are_paired():
    summary = summary_of({0: 1.0, 2: 30.0, 3: 7.0}, {3: 9.0, 1: 100.0, 0: 3.0})
    assert differences(json_rows(summary, VARIANTS)[1]) == [2, 2, 2]
    assert "2 *" in printed_table(summary)


def test_equal_values_give_exactly_0_and_no_width():
    values = dict.fromkeys(range(3), 0.1)
    row = json_rows(summary_of(values, values), VARIANTS)[1]
    assert (row["mean"], row["low"], row["high"], *differences(row)) == (0.1, 0.1, 0.1, 0, 0, 0)


def test_what_too_few_seeds_cannot_give_is_null():
    row = json_rows(summary_of({0: 1.0}, {0: 3.0}), VARIANTS)[1]
    assert (row["mean"], row["low"], *differences(row)) == (3, None, 2, None, None)
    (row,) = json_rows(summary := summary_of({}, {0: 3.0, 1: 4.0}), VARIANTS)
    assert differences(row) == [None] * 3
    assert "3.5 (-2.8531 to 9.8531)  -" in printed_table(summary)


def test_only_metrics_that_every_value_has_alike_are_left_out_of_the_table():
    figures = {"a": {"same": 1, "other": 1, "own": 1}, "b": {"same": 1, "other": 2, "new": 1}}
    rows = [(name, 0, *figure) for name, own in figures.items() for figure in own.items()]
    summary = summarise(
        pd.DataFrame(rows, columns=["params", "seed", "metric", "value"]), ["a", "b"]
    )
    assert shown_metrics(summary) == ["other", "own", "new"]
