"""Long studies beside `tests/engines/limits/test_gaussian.py`."""

import jax
import pytest
from engines.limits.test_gaussian import CASES, DENSITIES, TS, assert_second_moments
from reference import assert_mean

import jaxgrid as jg


def test_sampled_paths_have_the_predicted_moments():
    gaussian = jg.fluctuations(CASES["sir multinomial"][0], jg.Densities(DENSITIES, 1000), TS)
    paths = gaussian.sample(jax.random.key(0), 10_000)
    assert_mean(paths.totals["R"], gaussian.limit.totals["R"])
    assert_second_moments(paths.fields, gaussian)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.runs("kernel by site", "kernel direct")
def test_variances_match_exact_ensembles(name):
    model, draw = CASES[name]
    start = jg.Densities(DENSITIES, 1000, draw)
    runs = jg.simulate(model, start, TS, replicas=4000, seed=0, method=jg.Exact(), keep_fields=True)
    assert_second_moments(runs.fields, jg.fluctuations(model, start, TS))
