"""Forecasts through the limit, and several scenarios from one fit."""

import numpy as np
import pytest

import jaxgrid as jg

MODEL = jg.seir(jg.WellMixed(), beta=0.5, sigma=0.4, alpha=0.25)
START = jg.Counts({"S": 1e8, "I": 1e5})
DAYS = np.arange(1.0, 21.0)
LATER = np.arange(21.0, 31.0)
HALF = jg.noise.Poisson(0.5)


def fitted(model=MODEL, noise=HALF, lags=(1,)):
    cases = np.diff(jg.solve(model, START, DAYS).totals["infection"], prepend=0)
    data = jg.Observations(DAYS, {"infection": np.convolve(0.5 * cases, lags)[:20].round()})
    return jg.calibrate(model, START, data, fit="beta", noise=noise)


def daily_cases(model):
    return np.diff(jg.solve(model, START, np.arange(0.0, 31.0)).totals["infection"])


def test_scenarios_go_on_from_the_same_draws_of_the_limit():
    fit = fitted()
    scenarios = {"as now": fit.model, "isolation": fit.model.with_params(alpha=0.5)}
    ahead = jg.forecast(fit, LATER, method="limit", model=scenarios)
    isolation = MODEL.with_params(alpha=jg.Schedule([0, 20], [0.25, 0.5]))
    for name, model in {"as now": MODEL, "isolation": isolation}.items():
        expected = daily_cases(model)[20:]
        np.testing.assert_allclose(ahead[name].reported["infection"].mean(0), expected / 2, 2e-3)

    now, isolated = (own.totals["infection"][:, -1] for own in ahead.values())
    assert np.corrcoef(now, isolated)[0, 1] > 0.999
    low, high = (daily_cases(MODEL.with_params(beta=end))[-1] for end in fit.interval("beta"))
    assert now.std() == pytest.approx((high - low) / 3.92, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jg.noise.Poisson, jg.noise.Binomial])
def test_the_limit_carries_stages_and_late_reports_and_repeats_no_transfer(kind):
    model = MODEL.extend(
        transitions={"recovery": jg.Transition("I", "R", "alpha", stages=3)},
        transfers={"jab": jg.Transfer("S", "R", at=[20, 25], share=0.2)},
    )
    lags = [0.2, 0.5, 0.3]
    ahead = jg.forecast(fitted(model, kind(0.5, lags), lags), LATER, method="limit", replicas=200)
    expected = np.convolve(0.5 * daily_cases(model), lags)[20:30]
    np.testing.assert_allclose(ahead.reported["infection"].mean(axis=0), expected, rtol=3e-3)


@pytest.mark.slow
def test_scenarios_share_the_filters(monkeypatch):
    from jaxgrid.inference.forecast import present

    fit = fitted(noise=jg.noise.NegativeBinomial(reporting=0.5, dispersion=100))
    scenarios = {"as now": fit.model, "isolation": fit.model.with_params(alpha=0.5)}
    options = {"replicas": 40, "particles": 30}
    passes = []
    filtered_once = present.filtered_once
    monkeypatch.setattr(present, "filtered_once", lambda *x: passes.append(1) or filtered_once(*x))
    together = jg.forecast(fit, LATER, model=scenarios, **options)
    for_both = len(passes)
    alone = jg.forecast(fit, LATER, model=scenarios["isolation"], **options)
    assert len(passes) == 2 * for_both > 0
    np.testing.assert_array_equal(
        alone.reported["infection"], together["isolation"].reported["infection"]
    )


def test_what_the_limit_cannot_go_on_from_is_refused():
    fit = fitted()
    switched = fit.model.with_params(alpha=jg.RandomWalk(0.25, 0.1))
    with pytest.raises(ValueError, match="Leave method out"):
        jg.forecast(fit, LATER, method="limit", model=switched)
    with pytest.raises(ValueError, match="method"):
        jg.forecast(fit, LATER, method="ode")
    with pytest.raises(ValueError, match="at least one"):
        jg.forecast(fit, LATER, model={})
