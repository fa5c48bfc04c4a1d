"""Fits of published data, by the functions of `benchmarks/regions.py`."""

import pathlib
import runpy

import numpy as np
import pytest

ROOT = pathlib.Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not DATA.exists(), reason="it needs the data")]


@pytest.fixture
def studies(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return runpy.run_path(str(ROOT / "benchmarks" / "regions.py"))


def test_cholera_in_haiti_is_refitted_to_its_published_likelihood(studies):
    fit = studies["haiti_refitted"](DATA / "haiti", 1.3)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(studies["HAITI_PUBLISHED"], abs=0.1)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_abc_matches_the_reference_draws_of_sbibm(studies, number):
    drawn, errors, ratios = studies["sbibm_errors"](DATA / "sbibm", number)
    assert drawn.settled
    np.testing.assert_allclose(errors, 0, atol=0.15)
    np.testing.assert_allclose(ratios, 1, atol=0.15)
