"""Long studies beside `tests/inference/test_linear_noise.py`."""

import numpy as np
import pytest
import scipy.stats
from inference.test_linear_noise import LNA, NOISE, SIR, START, outbreaks

import jaxgrid as jg


def test_its_intervals_cover(tmp_path):
    options = {"fit": ["beta", "alpha"], "noise": NOISE, "starts": 1, **LNA}
    fits = [jg.calibrate(SIR, START, data, **options) for data in outbreaks(200)]
    for name in ("beta", "alpha"):
        lows, highs = np.transpose([fit.interval(name) for fit in fits])
        assert 0.90 <= np.mean((lows < SIR.params[name]) & (SIR.params[name] < highs)) <= 0.98
    fits[0].save(tmp_path / "fit")
    assert jg.load(tmp_path / "fit").interval("beta") == pytest.approx(fits[0].interval("beta"))
    assert "own randomness" in fits[0].summary()


def test_its_posterior_agrees_with_its_fit():
    (data,) = outbreaks(1)
    fit = jg.calibrate(SIR, START, data, fit="beta", noise=NOISE, **LNA)
    options = {"priors": {"beta": scipy.stats.lognorm(1, scale=0.4)}, "draws": 400, "chains": 2}
    draws = jg.posterior(SIR, START, data, noise=NOISE, **options, **LNA)
    width = np.diff(fit.interval("beta"))[0]
    assert draws.interval("beta") == pytest.approx(fit.interval("beta"), abs=0.12 * width)
