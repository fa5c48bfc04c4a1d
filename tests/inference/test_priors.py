"""Priors in `calibrate`, pooled and smooth unknowns, and what a fit says of its numbers.

Most cases are arrivals at a rate, whose limit is rate × time. Their likelihood has a closed form.
"""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import scipy.stats

import jaxgrid as jg

SITES = 12
NAMES = [f"Region {k}" for k in range(SITES)]
REGIONS = jg.Network(scipy.sparse.csr_array((SITES, SITES)), names=NAMES)
TOWN = jg.WellMixed()
NOBODY = jg.Counts({"I": 0})
DAYS = np.arange(1.0, 5.0)


def arrivals(space=TOWN, rate="rate", **params):
    return jg.Model(space, "I", {"case": jg.Birth("I", rate)}, params or {"rate": 5.0})


def regional_cases(spread=0.5, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(rng.lognormal(np.log(8), spread, SITES), (len(DAYS), SITES))


def pooled_fit(cases, **priors):
    data = jg.Observations(DAYS, {"case": cases})
    return jg.calibrate(arrivals(REGIONS), NOBODY, data, priors={"rate": jg.Pooled()} | priors)


def marginal(cases, log_centre, spread):
    """The log-likelihood with each region's rate integrated out by quadrature."""
    z = np.linspace(-7, 7, 701)
    rates = np.exp(log_centre + spread * z)
    logs = cases.sum(axis=0)[:, None] * np.log(rates) - len(DAYS) * rates - z**2 / 2
    return scipy.special.logsumexp(logs, axis=1).sum()


@pytest.fixture(scope="module")
def pooled():
    return pooled_fit(regional_cases())


def test_a_gamma_prior_gives_the_conjugate_mode_and_curvature():
    data = jg.Observations(DAYS, {"case": [9, 14, 11, 12]})
    fit = jg.calibrate(arrivals(), NOBODY, data, priors={"rate": scipy.stats.gamma(21, scale=0.25)})
    mode = (46 + 20) / (4 + 4)
    assert fit.params["rate"] == pytest.approx(mode, rel=2e-3)
    assert fit.interval("rate") == pytest.approx(mode * np.exp([-1.96, 1.96] / np.sqrt(66)), 5e-3)
    plain = scipy.stats.poisson(mode).logpmf([9, 14, 11, 12]).sum()
    assert fit.log_likelihood == pytest.approx(plain, abs=0.02)


def test_a_prior_and_bounds_both_confine_an_estimate():
    data = jg.Observations(DAYS, {"case": [9, 14, 11, 12]})
    for high, priors_high in ((8, 20), (20, 8)):
        options = {"priors": {"rate": scipy.stats.uniform(0, priors_high)}}
        fit = jg.calibrate(arrivals(), NOBODY, data, bounds={"rate": (None, high)}, **options)
        assert 7.9 < fit.params["rate"] <= 8


def test_a_pooled_spread_is_that_of_the_exact_marginal_likelihood(pooled):
    cases = regional_cases()
    best = scipy.optimize.minimize(lambda x: -marginal(cases, *x), [2, 0.4], method="Nelder-Mead")
    assert pooled.converged
    assert pooled.params["rate.spread"] == pytest.approx(best.x[1], rel=0.02)
    assert pooled.params["rate.centre"] == pytest.approx(np.exp(best.x[0]), rel=0.02)

    for end in pooled.interval("rate.spread"):
        profiled = scipy.optimize.minimize_scalar(lambda x, s=end: -marginal(cases, x, s), (1, 3))
        assert profiled.fun - best.fun == pytest.approx(1.92, abs=0.25)


def test_a_pool_draws_its_regions_towards_the_centre(pooled):
    centre, spread = pooled.params["rate.centre"], pooled.params["rate.spread"]
    rates = pooled.params["rate"]
    # At the mode, each region's surplus of cases balances the pull of the pool.
    surplus = regional_cases().sum(axis=0) - len(DAYS) * rates
    np.testing.assert_allclose(surplus, np.log(rates / centre) / spread**2, atol=0.1)


def test_regions_that_are_alike_have_no_spread_and_yet_room_to_differ():
    fit = pooled_fit(np.full((len(DAYS), SITES), 8))
    assert fit.params["rate.spread"] < 0.01
    assert fit.effective_parameters == pytest.approx(2, abs=0.05)  # one rate, and the spread
    low, high = fit.interval("rate.spread")
    assert low == 0 and 0.03 < high < 0.15
    low, high = fit.interval("rate[Region 3]")
    as_one = 2 * 1.96 / np.sqrt(8 * len(DAYS) * SITES)
    assert 1.2 * as_one < np.log(high / low) < 2.5 * as_one
    assert fit.sample(1000)["rate.spread"].max() < 0.4


def test_a_centre_may_be_fixed_and_a_spread_may_have_a_prior():
    narrow = scipy.stats.lognorm(0.01, scale=0.2)
    fit = pooled_fit(regional_cases(), rate=jg.Pooled(centre=3), **{"rate.spread": narrow})
    assert "rate.centre" not in fit.params
    assert fit.params["rate.spread"] == pytest.approx(0.2, rel=0.05)
    surplus = regional_cases().sum(axis=0) - len(DAYS) * fit.params["rate"]
    pull = np.log(fit.params["rate"] / 3) / fit.params["rate.spread"] ** 2
    np.testing.assert_allclose(surplus, pull, atol=0.1)


def test_a_table_and_a_summary_name_the_regions(pooled):
    table = pooled.table()
    assert list(table.index) == [*(f"rate[{x}]" for x in NAMES), "rate.centre", "rate.spread"]
    np.testing.assert_allclose(table.low[:SITES], pooled.interval("rate")[0])
    assert table.identified.all() and (table.low < table.estimate).all()
    assert "rate[Region 11]" in pooled.summary()


def test_a_saved_fit_keeps_its_priors(tmp_path):
    fit = pooled_fit(regional_cases(), **{"rate.centre": scipy.stats.lognorm(0.1, scale=5)})
    fit.save(tmp_path / "fit.jgfit")
    again = jg.load(tmp_path / "fit.jgfit")
    np.testing.assert_allclose(again.table().to_numpy(float), fit.table().to_numpy(float), 1e-5)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood)


def test_a_plot_has_a_panel_for_each_region(pooled):
    ahead = jg.forecast(pooled, [5, 6], method="limit", replicas=200)
    for drawn in (pooled.plot(by="site", replicas=20), ahead.plot(by="site")):
        assert [panel.get_title() for panel in drawn] == NAMES
        np.testing.assert_array_equal(drawn[3].lines[0].get_ydata(), regional_cases()[:, 3])
    with pytest.raises(ValueError, match="by: .age. is not one of .site."):
        pooled.plot(by="age")
    plt.close("all")


@pytest.mark.filterwarnings("ignore:The birth")
def test_groups_are_pooled_under_their_names():
    model = arrivals().stratify("age", ["young", "adult", "old"])
    model = model.with_params(rate=jg.By("age", [5.0, 5.0, 5.0]))
    cases = jg.By("age", [[30, 33, 28, 31], [10, 12, 9, 8], [3, 5, 4, 4]])
    data = jg.Observations(DAYS, {"case": cases})
    fit = jg.calibrate(model, NOBODY, data, priors={"rate": jg.Pooled()})
    assert fit.table().estimate["rate[old]"] == pytest.approx(4.2, abs=0.2)
    assert [panel.get_title() for panel in fit.plot(by="age")] == ["young", "adult", "old"]
    plt.close("all")


def test_coefficients_that_may_be_negative_are_pooled_on_their_own_scale():
    effects = np.random.default_rng(0).normal(-0.002, 0.004, SITES)
    model = arrivals(REGIONS, "1e6 * exp(100 * effect)", effect=0.0)
    data = jg.Observations(DAYS, {"case": np.tile(np.round(1e6 * np.exp(100 * effects)), (4, 1))})
    options = {"priors": {"effect": jg.Pooled()}, "bounds": {"effect": (-np.inf, None)}}
    fit = jg.calibrate(model, NOBODY, data, **options)
    assert fit.params["effect.centre"] == pytest.approx(effects.mean(), rel=0.01)
    assert fit.params["effect.spread"] == pytest.approx(effects.std(), rel=0.01)


@pytest.fixture(scope="module")
def smooth():
    """Counts so large that each knot is all but known, beside the knots' true logarithms."""
    logs = np.log(1e5) + np.cumsum(np.random.default_rng(2).normal(0, 0.2, 11))
    days = np.arange(1, 41)
    cases = np.interp(days - 0.5, np.arange(0, 41, 4), np.exp(logs)).round()
    data = jg.Observations(days, {"case": cases})
    return jg.calibrate(
        arrivals().with_params(rate=1e5), NOBODY, data, priors={"rate": jg.Smooth(4)}
    ), logs


def test_a_smooth_rate_has_the_volatility_of_its_steps(smooth):
    fit, logs = smooth
    np.testing.assert_array_equal(fit.model.params["rate"].times, np.arange(0, 41, 4))
    np.testing.assert_allclose(np.log(fit.params["rate"]), logs, atol=2e-3)
    exact = np.sqrt(np.mean(np.diff(logs) ** 2) / 4)
    assert fit.params["rate.volatility"] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("method", ["limit", pytest.param(None, marks=pytest.mark.slow)])
def test_a_smooth_rate_walks_on_in_a_forecast(smooth, method):
    fit, logs = smooth
    ahead = jg.forecast(fit, np.arange(41, 57), method=method, replicas=2000, particles=50)
    last = np.log(ahead.reported["case"][:, -1])
    typical = np.sqrt(np.mean(fit.sample(20_000)["rate.volatility"] ** 2))
    assert last.mean() == pytest.approx(logs[-1], abs=0.05)
    assert last.std() == pytest.approx(typical * np.sqrt(15.1), rel=0.15)


def test_a_smooth_fit_is_saved_with_its_knots(smooth, tmp_path):
    smooth[0].save(tmp_path / "fit.jgfit")
    again = jg.load(tmp_path / "fit.jgfit")
    assert again.interval("rate.volatility") == pytest.approx(smooth[0].interval("rate.volatility"))
    np.testing.assert_allclose(again.interval("rate"), smooth[0].interval("rate"), 1e-5)


def test_the_share_reported_may_be_smooth():
    days = np.arange(1, 21)
    data = jg.Observations(days, {"case": np.round(1e5 * (0.2 + 0.02 * days))})
    options = {"priors": {"reporting": jg.Smooth(5)}, "noise": jg.noise.Poisson(0.3)}
    fit = jg.calibrate(arrivals(rate="n", n=1e5), NOBODY, data, **options)
    np.testing.assert_allclose(fit.params["reporting"], [0.2, 0.3, 0.4, 0.5, 0.6], rtol=5e-3)
    reports = jg.forecast(fit, np.arange(21, 41), method="limit").reported["case"][:, -1]
    assert reports.std() > 1e4 and reports.max() < 1.02e5


@pytest.mark.slow
def test_a_pooled_posterior_matches_quadrature():
    cases = regional_cases()
    data = jg.Observations(DAYS, {"case": cases})
    options = {"priors": {"rate": jg.Pooled()}, "noise": jg.noise.Poisson(), "chains": 2}
    with pytest.warns(UserWarning, match="too narrow"):
        drawn = jg.posterior(arrivals(REGIONS), NOBODY, data, **options)
    centres, spreads = np.linspace(1.2, 3, 40), np.linspace(0.05, 1.4, 40)
    logs = np.array([[marginal(cases, x, s) for s in spreads] for x in centres])
    weights = scipy.special.softmax(logs + scipy.stats.halfnorm(scale=0.5).logpdf(spreads))
    assert drawn.draws["rate.spread"].mean() == pytest.approx(weights.sum(0) @ spreads, rel=0.04)
    centre = np.log(drawn.draws["rate.centre"]).mean()
    assert centre == pytest.approx(weights.sum(1) @ centres, abs=0.02)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"priors": {"rate": jg.Pooled()}}, "several sites or groups"),
        ({"priors": {"rate": jg.Smooth(1e-4)}}, "knots"),
        ({"priors": {"rates": jg.Smooth(1)}}, "rates"),
        ({"priors": {"initial.I": jg.Smooth(1)}}, "Smooth"),
        ({"priors": {"rate.spread": scipy.stats.expon()}}, "rate.spread"),
        ({"priors": {"rate": 3.0}}, "frozen continuous distribution"),
        ({"priors": {"rate": jg.Pooled}}, "jg.Pooled()"),
        ({}, "at least one parameter"),
    ],
)
def test_a_prior_that_cannot_serve_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.calibrate(arrivals(), NOBODY, jg.Observations(DAYS, {"case": [1, 2, 3, 4]}), **options)


@pytest.fixture(scope="module")
def two_rates():
    model = arrivals().with_params(rate=jg.Schedule([0, 2], [50.0, 50.0]))
    data = jg.Observations(DAYS, {"case": [190, 210, 95, 105]})
    return jg.calibrate(model, NOBODY, data, fit="rate")


def test_a_ratio_of_rates_has_the_textbook_interval(two_rates):
    ends = 0.5 * np.exp(np.array([-1.96, 1.96]) * np.sqrt(1 / 400 + 1 / 200))
    assert two_rates.interval("rate[1] / rate[0]", method="curvature") == pytest.approx(ends, 0.01)
    # The arrivals' own chance is as large again as that of the reports.
    wider = 0.5 * (ends / 0.5) ** np.sqrt(2)
    assert two_rates.interval("rate[1] / rate[0]") == pytest.approx(wider, 0.015)
    np.testing.assert_allclose(
        two_rates.interval("7 * rate"), 7 * np.array(two_rates.interval("rate")), 0.01
    )
    with pytest.raises(ValueError, match="beta"):
        two_rates.interval("rate / beta")


def test_a_product_may_be_identified_where_its_factors_are_not():
    data = jg.Observations(DAYS, {"case": [90, 110, 95, 105]})
    options = {"fit": ["rate", "reporting"], "noise": jg.noise.Poisson(0.5)}
    fit = jg.calibrate(arrivals().with_params(rate=150.0), NOBODY, data, **options)
    assert not fit.table(method="curvature").identified.any()
    assert fit.interval("2 * rate", method="curvature") == (-np.inf, np.inf)
    ends = 100 * np.exp(np.array([-1.96, 1.96]) / 20)
    assert fit.interval("rate * reporting", method="curvature") == pytest.approx(ends, 0.01)


def test_a_profile_is_the_likelihood_with_the_others_fitted_again():
    """With cases at a × b and at b, the profile of a is a binomial likelihood."""
    model = arrivals(rate="b * where(t < 2, 1, a)", a=1.0, b=5.0)
    data = jg.Observations(DAYS, {"case": [12, 8, 2, 3]})
    profile = jg.calibrate(model, NOBODY, data, fit=["a", "b"]).profile("a")

    def exact(a):
        return scipy.stats.binom.logpmf(5, 25, a / (1 + a)) - scipy.stats.binom.logpmf(5, 25, 0.2)

    np.testing.assert_allclose(profile.log_likelihoods, exact(profile.values), atol=5e-3)
    np.testing.assert_allclose(exact(np.array(profile.interval())), -1.92, atol=0.03)
    assert profile.plot().get_xlabel() == "a"
    plt.close("all")


def test_a_summary_of_many_unknowns_has_intervals_and_names_the_unidentified():
    space = jg.Network(scipy.sparse.csr_array((300, 300)))
    cases = np.full((len(DAYS), 300), 25.0)
    cases[:, 7] = np.nan
    model = arrivals(space).with_params(rate=np.full(300, 20.0))
    summary = jg.calibrate(
        model, NOBODY, jg.Observations(DAYS, {"case": cases}), fit="rate"
    ).summary()
    assert "That holds for rate[7]." in summary
    assert f"{25 * np.exp(0.196):.3g}" in summary
