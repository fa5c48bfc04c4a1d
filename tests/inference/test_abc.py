"""Posteriors from simulations alone, and reports drawn from the priors."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import jaxgrid as jg

SIR = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
START = jg.Counts({"S": 197, "I": 3})
BETA = {"beta": scipy.stats.lognorm(0.6, scale=0.35)}
ARRIVALS = jg.Model(jg.WellMixed(), "I", {"case": jg.Birth("I", "rate")}, {"rate": 5.0})
NOBODY = jg.Counts({"I": 0})
RATE = {"rate": scipy.stats.gamma(2, scale=5)}


def chance_of_final_size(betas, size):
    """From the chain of jumps, in which each event is an infection or a recovery."""
    chances = np.zeros((3 + size + 1, len(betas)))  # by the number ill, after so many infections
    chances[3] = 1
    for infections in range(size + 1):
        force = betas * (197 - infections) / 200
        is_infection = force / (force + 0.25)
        for ill in range(len(chances) - 1, 0, -1):
            chances[ill - 1] += chances[ill] * (1 - is_infection)
        ended = chances[0].copy()
        chances[2:] = chances[1:-1] * is_infection
        chances[:2] = 0
    return ended


def assert_alike(draws, mean, deviation):
    assert draws.mean() == pytest.approx(mean, abs=0.15 * deviation)
    assert draws.std() == pytest.approx(deviation, rel=0.15)


@pytest.mark.parametrize("size", [2, 150])
def test_a_final_size_gives_the_exact_posterior(size):
    drawn = jg.abc(SIR, START, [1000], {"infection": size}, priors=BETA, method=jg.Exact())
    betas = np.linspace(0.01, 2, 1000)
    weights = BETA["beta"].pdf(betas) * chance_of_final_size(betas, size)
    mean = np.average(betas, weights=weights)
    assert drawn.settled and not drawn.warnings
    assert_alike(
        drawn.draws["beta"], mean, np.sqrt(np.average((betas - mean) ** 2, weights=weights))
    )


@pytest.mark.slow
def test_many_noisy_reports_give_the_conjugate_posterior():
    cases = np.random.default_rng(0).poisson(6, 40).astype(float)
    cases[5] = np.nan
    data = jg.Observations(np.arange(1, 41), {"case": cases})
    drawn = jg.abc(ARRIVALS, NOBODY, data.ts, data, priors=RATE, noise=jg.noise.Binomial(0.5))
    exact = scipy.stats.gamma(2 + np.nansum(cases), scale=1 / (0.2 + 39 * 0.5))
    assert_alike(drawn.draws["rate"], exact.mean(), exact.std())


def test_a_spent_budget_and_data_out_of_reach_are_reported():
    with pytest.warns(UserWarning, match="budget of 2,000 replicas ended"):
        drawn = jg.abc(ARRIVALS, NOBODY, [100], {"I": 900}, priors=RATE, draws=200, budget=2000)
    assert not drawn.settled and drawn.replicas == 2000 and drawn.tolerance > 0
    narrow = {"rate": scipy.stats.uniform(1, 1)}
    with pytest.warns(UserWarning) as caught:
        jg.abc(ARRIVALS, NOBODY, [100], {"I": 900}, priors=narrow, draws=200, budget=8000)
    assert "beyond every run" in str(caught[0].message)


def test_a_store_resumes_and_the_result_is_saved(tmp_path):
    calls = []

    def arrived(run):
        calls.append(1)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return run.totals["I"][-1]

    def drawn(**options):
        return jg.abc(ARRIVALS, NOBODY, [100], {arrived: 900}, priors=RATE, draws=200, **options)

    stop_at = 0
    whole = drawn()
    rounds = len(calls)
    calls.clear()
    stop_at = rounds
    with pytest.raises(KeyboardInterrupt):
        drawn(store=tmp_path / "abc.jgfit")
    resumed = drawn(store=tmp_path / "abc.jgfit")
    assert 1 < rounds < len(calls) < 2 * rounds
    np.testing.assert_array_equal(resumed.draws["rate"], whole.draws["rate"])

    whole.save(tmp_path / "saved.jgfit")
    again = jg.load(tmp_path / "saved.jgfit")
    assert (again.tolerance, again.interval("rate")) == (whole.tolerance, whole.interval("rate"))
    with pytest.raises(ValueError, match="vary="):
        jg.forecast(again, [101])


@pytest.mark.parametrize(
    "observed, options, message",
    [
        ({"J": 3}, {}, "J"),
        ({"I": [3, 4]}, {}, "one number"),
        ({}, {}, "at least one"),
        ({"I": 3}, {"noise": jg.noise.Poisson()}, "Observations"),
        ({"I": 3}, {"budget": 100}, "budget"),
        ({"I": 3}, {"priors": {"rate": jg.Smooth(1)}}, "no Pooled or Smooth"),
        (jg.Observations([2], {"I": [3]}), {}, "their own times"),
    ],
)
def test_bad_arguments_are_refused(observed, options, message):
    with pytest.raises(ValueError, match=message):
        jg.abc(ARRIVALS, NOBODY, [1], observed, **{"priors": RATE} | options)


def test_the_prior_predictive_of_a_gamma_rate_is_negative_binomial():
    options = {"noise": {"case": jg.noise.Poisson()}, "replicas": 5000, "method": "limit"}
    drawn = jg.prior_predictive(ARRIVALS, NOBODY, [1, 2], RATE, **options)
    exact = scipy.stats.nbinom(2, 1 / 6)
    counts = np.arange(0, 40, 4)
    shares = np.mean(drawn.reported["case"][:, 1, None] <= counts, axis=0)
    np.testing.assert_allclose(shares, exact.cdf(counts), atol=0.025)
    assert drawn.plot().get_ylabel() == "reported case"
    plt.close("all")


def test_the_prior_predictive_draws_pools_walks_and_the_noises_parameters():
    space = jg.Network(scipy.sparse.csr_array((6, 6)))
    events = {"case": jg.Birth("I", "trend * local")}
    model = jg.Model(space, "I", events, {"trend": 1e4, "local": 1.0})
    priors = {
        "local": jg.Pooled(centre=1),
        "local.spread": scipy.stats.uniform(0.299, 0.002),
        "trend": jg.Smooth(2),
        "trend.volatility": scipy.stats.uniform(0.099, 0.002),
        "reporting": scipy.stats.uniform(0.2, 0.6),
    }
    drawn = jg.prior_predictive(model, NOBODY, [2, 4], priors, noise={"case": jg.noise.Poisson()})
    local, trend, reporting = (drawn.params[name] for name in ("local", "trend", "reporting"))
    assert np.log(local).std() == pytest.approx(0.3, rel=0.05)
    np.testing.assert_allclose(np.log(trend).std(axis=0), 0.1 * np.sqrt([0, 2, 4]), 0.08, 1e-9)
    expected = (reporting * trend[:, 1:].sum(axis=1))[:, None] * local
    np.testing.assert_allclose(drawn.reported["case"][:, 1], expected, rtol=0.12)
