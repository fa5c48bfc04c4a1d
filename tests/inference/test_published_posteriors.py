"""Fits of published data, by the examples and by `benchmarks/regions.py`."""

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
def test_abc_matches_the_reference_draws_of_sbibm(number):
    example = runpy.run_path(str(ROOT / "examples" / "sbibm.py"))
    drawn, errors, ratios = example["sbibm_errors"](DATA / "sbibm", number)
    assert drawn.settled
    np.testing.assert_allclose(errors, 0, atol=0.15)
    np.testing.assert_allclose(ratios, 1, atol=0.15)


@pytest.mark.parametrize(
    "country, low, best, high",
    [
        ("Guinea", 1.50, 1.51, 1.52),
        ("SierraLeone", 2.41, 2.53, 2.67),
        ("Liberia", 1.57, 1.59, 1.60),
    ],
)
def test_ebola_has_the_published_reproduction_numbers(country, low, best, high):
    """From the abstract of Althaus (2014), arXiv 1408.3505."""
    example = runpy.run_path(str(ROOT / "examples" / "ebola.py"))
    fit = example["fitted"](DATA / "ebola" / "west_africa.csv", country)
    assert fit.params["R0"] == pytest.approx(best, abs=0.006)
    assert fit.interval("R0", method="curvature") == pytest.approx((low, high), abs=0.015)
