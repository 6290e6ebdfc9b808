from dataclasses import replace

import pandas as pd
import pytest
from scipy import stats

from benchmarks.claims.__main__ import judge
from benchmarks.claims.plot import write_plot
from benchmarks.claims.statements import CLAIMS, Prediction, metric
from benchmarks.claims.sweeps import PROFILES
from benchmarks.claims.verdicts import CANNOT_TELL, HOLDS, REVERSED, overall, verdict
from pipeline.config.load import overlay, parse_params, read_yaml
from pipeline.config.profiles import read_profile
from tessera.sweep.plan import parse_values, with_values
from tests.projects import REPO

PREDICTION = Prediction("a is lower", "loss", metric("loss"), "a", "b", "lower")


def runs(a, b=(1.0, 2.0, 3.0)):
    rows = [
        (4, name, seed, "loss", value)
        for name, values in (("a", a), ("b", b))
        for seed, value in enumerate(values)
    ]
    return pd.DataFrame(rows, columns=["claim", "setting", "seed", "metric", "value"])


@pytest.mark.parametrize(
    "a, expected, margin, right",
    [
        ((0.9, 1.89, 2.91), "lower", 0, HOLDS),
        ((0.9, 1.89, 2.91), "higher", 0, REVERSED),
        ((0.9, 1.99, 2.7), "lower", 0, CANNOT_TELL),  # lower under every seed, yet within luck
        ((1.1, 2.11, 3.09), "higher", 0.05, HOLDS),
        ((1.1, 2.11, 3.09), "higher", 0.5, REVERSED),
        ((1.001, 2.0, 2.999), "equal", 0.01, HOLDS),
        ((1.1, 2.0, 2.9), "equal", 0.01, CANNOT_TELL),  # no difference found is not equality
        ((1.1, 2.11, 3.09), "equal", 0.01, REVERSED),
    ],
)
def test_a_verdict_needs_the_whole_interval(a, expected, margin, right):
    assert verdict(replace(PREDICTION, expected=expected, margin=margin), runs(a)) == right


def test_a_claim_is_as_weak_as_its_weakest_part():
    assert overall([HOLDS, CANNOT_TELL]) == CANNOT_TELL
    assert overall([CANNOT_TELL, REVERSED, HOLDS]) == REVERSED


def test_the_table_has_scipys_paired_interval_and_the_plot_is_drawn(tmp_path):
    a, claim = (0.9, 1.99, 2.7), replace(CLAIMS[3], predictions=(PREDICTION,))
    (row,) = judge([claim], runs(a)).itertuples()
    expected = stats.ttest_rel(a, (1.0, 2.0, 3.0)).confidence_interval()
    assert (row.difference_low, row.difference_high) == pytest.approx(tuple(expected))
    write_plot(tmp_path / "plot.png", claim, runs(a))
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: str(claim.number))
def test_each_claims_values_are_valid_params(claim):
    base = overlay(read_yaml(REPO / "params.yaml"), read_profile(claim.profile, PROFILES.parent))
    (key, values), *fixed = parse_values([claim.swept, *claim.fixed]).items()
    fixed = {other: value for other, (value,) in fixed}
    params = [parse_params(with_values(base, {key: value, **fixed})) for value in values]
    assert len({each.model_dump_json() for each in params}) == len(values)
