"""What the data identify depends on no unit or first guess, nor on links that carry nobody."""

import numpy as np
import pandas as pd
import pytest

import jaxgrid as jg

pytestmark = pytest.mark.slow

ANY_SIGN = (-np.inf, None)
BIRTHS = jg.Model(jg.WellMixed(), ("X",), {"case": jg.Birth("X", "r", per=())}, {"r": 80.0})
NOBODY = jg.Counts({"X": 0})


def test_a_coefficient_has_the_interval_of_a_poisson_regression_in_any_unit_and_from_any_guess():
    """Two levels of a covariate, so b is the logarithm of a ratio of totals over their gap."""
    counts = np.random.default_rng(0).poisson(np.repeat([200, 120], 10))
    data = jg.Observations(np.arange(1, 21), {"case": counts})
    damp, dry = counts[10:].sum(), counts[:10].sum()
    estimate, error = np.log(damp / dry), np.sqrt(1 / damp + 1 / dry)
    for gap, guess in [(0.004, 0.0), (0.004, -100.0), (4000.0, 0.0)]:
        params = {"a": 5.0, "b": guess, "humidity": jg.Schedule([0, 10], [0, gap])}
        events = {"case": jg.Birth("X", "exp(a + b * humidity)", per=())}
        model = jg.Model(jg.WellMixed(), ("X",), events, params)
        bounds = {"a": ANY_SIGN, "b": ANY_SIGN}
        fit = jg.calibrate(model, NOBODY, data, fit=["a", "b"], bounds=bounds)
        interval = np.array(fit.interval("b", method="curvature")) * gap
        np.testing.assert_allclose(interval, estimate + 1.96 * error * np.array([-1, 1]), rtol=0.01)
        assert "identif" not in str(fit.summary())


def test_a_summary_of_28_unknowns_names_one_that_is_not_identified():
    sites, rng = 27, np.random.default_rng(0)
    params = {"a": 4.0, "u": rng.normal(0, 0.1, sites)}
    row = jg.Network(np.eye(sites, k=1) + np.eye(sites, k=-1))
    model = jg.Model(row, ("X",), {"case": jg.Birth("X", "exp(a + u)", per=())}, params, mu=0.01)
    data = jg.Observations([1, 2, 3], {"case": rng.poisson(55, (3, sites))})
    bounds = dict.fromkeys(params, ANY_SIGN)
    fit = jg.calibrate(model, NOBODY, data, fit=list(params), bounds=bounds, starts=1)
    assert "cannot identify a" in " ".join(str(fit.summary()).split())


def test_mondays_factor_is_known_where_weekends_have_no_reports():
    factors = np.array([3, 1, 1, 1, 1, 0, 0])
    counts = np.random.default_rng(0).poisson(100 * np.tile(factors, 8))
    dates = pd.date_range("2025-01-06", periods=56)  # from a Monday
    data = jg.Observations(np.arange(1, 57), {"case": counts}, dates=dates)
    noise = jg.noise.Poisson(weekday=[1] * 7)
    fit = jg.calibrate(BIRTHS, NOBODY, data, fit=["r", "weekday"], noise=noise)
    low, high = (np.asarray(end)[0] for end in fit.interval("weekday", method="curvature"))
    # Mondays' share of the reports is binomial.
    share = counts[::7].sum() / counts.sum()
    margin = 1.96 * np.sqrt(share * (1 - share) / counts.sum())
    np.testing.assert_allclose([low, high], [7 * (share - margin), 7 * (share + margin)], atol=0.02)


def test_links_that_carry_nobody_leave_a_fitted_field_alone():
    sites = 12
    near = np.eye(sites, k=1) + np.eye(sites, k=-1)
    counts = np.random.default_rng(0).poisson(np.geomspace(3, 30, sites), (2, sites))
    data = jg.Observations([1, 2], {"case": counts})
    fitted = []
    for rates in (near, near + 1e-9 * (1 - np.eye(sites)), 1000 * near):
        events, params = {"case": jg.Birth("X", "r", per=())}, {"r": np.full(sites, 10.0)}
        model = jg.Model(jg.Network(rates), ("X",), events, params, mu=1e-6)
        fitted.append(jg.calibrate(model, NOBODY, data, fit="r", starts=1).params["r"])
    np.testing.assert_allclose(fitted[1:], [fitted[0]] * 2, rtol=1e-3)
    assert fitted[0][-1] > 3 * fitted[0][0]


def test_outbreaks_with_other_keys_share_one_mapping_of_noises():
    events = {"case": jg.Birth("X", "r", per=()), "death": jg.Birth("X", "r * f", per=())}
    model = jg.Model(jg.WellMixed(), ("X",), events, {"r": 50.0, "f": 0.1})
    days = np.arange(1, 11)
    data = {
        "north": jg.Observations(days, {"case": [50] * 10, "death": [20] * 10}),
        "south": jg.Observations(days, {"death": [20] * 10}),
    }
    noise = {"case": jg.noise.Poisson(0.5), "death": jg.noise.Poisson()}
    fit = jg.calibrate(model, NOBODY, data, fit=["r", "f"], noise=noise)
    np.testing.assert_allclose([fit.params["r"], fit.params["f"]], [100, 0.2], rtol=0.01)


@pytest.mark.parametrize("months", [2, 3, 6])
def test_a_backtest_scores_its_own_data_at_any_spacing_of_months(months):
    dates = pd.date_range("2021-06-30", periods=6, freq=f"{months}ME")
    data = jg.Observations(np.arange(1, 7), {"case": [78, 83, 77, 81, 85, 76]}, dates=dates)
    options = {"noise": jg.noise.Poisson(), "particles": 100, "replicas": 100}
    scores = jg.backtest(
        BIRTHS, NOBODY, data, origins=[4], horizon=2, method=jg.Euler(1), **options
    )
    assert scores.table["observed"].tolist() == [85, 76]
