"""Long studies beside `tests/inference/test_calibrate.py`."""

import jax
import numpy as np
import pytest
from inference.test_calibrate import OTHERS, incidence, poisson
from reference import corner_start

import jaxgrid as jg


def test_mu_is_not_identified_by_the_totals_of_a_uniform_outbreak():
    model, start = jg.sir(jg.Grid(4), 0.5, 0.25, 0.01), jg.Counts({"S": 990, "I": 10})
    fit = jg.calibrate(
        model, start, poisson(incidence(model, start).sum(axis=1)), fit=["beta", "mu"]
    )
    assert "cannot identify mu" in fit.summary() and "identify beta" not in fit.summary()
    assert fit.interval("mu") == (0, np.inf)


@pytest.mark.parametrize(
    "shape, per_site",
    [((), 10_000), ((3, 3), 1200)],
    ids=["well mixed", "grid"],
)
def test_intervals_cover_exact_outbreaks(shape, per_site):
    truth = {"beta": 0.5, "alpha": 0.25} | ({"mu": 0.005} if shape else {})
    model = jg.sir(jg.Grid(shape) if shape else jg.WellMixed(), **truth)
    start, ts = jg.Counts(corner_start(shape, per_site, 20)), np.arange(1, 61.0)
    runs = jg.simulate(model, start, ts, replicas=200, seed=0, method=jg.Exact(), keep_fields=True)
    cases = np.diff(runs.fields["infection"], axis=1, prepend=0)
    fits = [
        jg.calibrate(model, start, jg.Observations(ts, {"infection": c}), fit=list(truth), starts=1)
        for c in cases
    ]
    for name, value in truth.items():
        low, high = np.array([fit.interval(name) for fit in fits]).T
        needed = 2 * 1.96 * np.std([fit.params[name] for fit in fits])
        print(name, np.mean((low < value) & (value < high)), np.mean(high - low) / needed)
        assert 0.90 <= np.mean((low < value) & (value < high)) <= 0.99, name
        assert np.mean(high - low) <= 1.3 * needed, name
    sandwich, resampled, curvature = (
        np.ptp(fits[0].interval("beta", method=m)) for m in ("sandwich", "bootstrap", "curvature")
    )
    assert resampled == pytest.approx(sandwich, rel=0.3) and curvature < sandwich / 2


def test_a_field_with_a_hot_spot():
    def hot(x, y):
        return 0.45 + 0.4 * np.exp(-((x - 0.65) ** 2 + (y - 0.4) ** 2) / 0.04)

    grid, start = jg.Grid((12, 12)), jg.Counts({"S": 495, "I": 5})
    model = jg.sir(grid, hot, 0.25, 1e-3)
    fit = jg.calibrate(
        model.with_params(beta=np.full((12, 12), 0.3)),
        start,
        poisson(incidence(model, start)),
        fit="beta",
    )
    assert fit.converged and "144 values" in fit.summary()
    assert np.corrcoef(fit.params["beta"].ravel(), model.params["beta"].ravel())[0, 1] > 0.98
    low, high = fit.interval("beta")
    assert np.mean((low < model.params["beta"]) & (model.params["beta"] < high)) > 0.9


@pytest.mark.parametrize("name", OTHERS)
def test_beta_comes_back_from_one_exact_outbreak_of_each_published_model(name):
    (model, start), ts = OTHERS[name], np.arange(1, 21.0)
    run = jg.sample(model, start, ts, jax.random.key(0), method=jg.Exact())
    data = jg.Observations(ts, {"infection": np.diff(run.totals["infection"], prepend=0)})
    fit = jg.calibrate(model.with_params(beta=0.3), start, data, fit=["beta"], starts=1)
    low, high = fit.interval("beta", 0.999)
    assert fit.converged and 0.45 < low < 0.6 < high < 0.8
