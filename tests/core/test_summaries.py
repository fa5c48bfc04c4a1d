"""Summaries fit 100 columns, and hide nothing."""

import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid.core.summaries import SummaryTable


def test_a_wide_and_long_table_prints_every_value():
    values = 10_000.0 + np.arange(70 * 25).reshape(70, 25)
    text = repr(SummaryTable(values).round())
    assert max(map(len, text.splitlines())) <= 100
    assert all(f"{value:,.0f}" in text for value in values.ravel())


@pytest.mark.slow
def test_a_study_prints_its_intervals():
    model = jg.sir(jg.WellMixed(), 0.5, 0.25)
    scenarios = {"nothing is done": model, "schools are closed": model.with_params(beta=0.3)}
    study = jg.compare(scenarios, jg.Counts({"S": 10**6, "I": 50}), [200], replicas=9, seed=0)
    assert str(study.summary()).split()[:6] == ["mean", "averted", "from", "to", "5%", "95%"]


@pytest.mark.slow
def test_the_variances_of_a_dataset_are_binomial():
    ward = jg.sir(jg.WellMixed(), 0.0, np.log(2))
    dataset = jg.fluctuations(ward, jg.Counts({"I": 1000}), [1.0]).to_xarray()
    np.testing.assert_allclose(dataset["I_total_var"], 250, rtol=0.01)
