"""The filters and posteriors, against the forward algorithm and quadrature."""

import functools
import pathlib
import runpy

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxgrid as jg
from jaxgrid.inference.filters.profile import adjusted_interval
from jaxgrid.run import checkpoint

slow, ONE, ROOT = pytest.mark.slow, jg.WellMixed(), pathlib.Path(__file__).parents[2]
MEASLES = ROOT.parent / "shared" / "data" / "measles"
SIR, START, NOISE = jg.sir(ONE, 0.9, 0.3), jg.Counts({"S": 23, "I": 2}), jg.noise.Binomial(0.7)
CASES = np.array([1, 3, np.nan, 4, 2, 1, 0, 1])
DATA = jg.Observations(np.arange(1.0, 9), {"infection": CASES})
STATES = np.array([(s, i) for s in range(24) for i in range(26 - s)])


@functools.cache
def forward(beta, cases=tuple(CASES)):
    """The exact log-likelihood, and the mean of I given the data so far."""
    index, (s, i) = {tuple(x): k for k, x in enumerate(STATES)}, STATES.T
    rates = np.zeros((len(STATES),) * 2)
    for k in np.flatnonzero(i):
        rates[k, index[s[k], i[k] - 1]] = 0.3 * i[k]
        rates[k, index.get((s[k] - 1, i[k] + 1), k)] += beta * s[k] * i[k] / 25
    day = scipy.linalg.expm(rates - np.diag(rates.sum(axis=1)))
    p, total, means = np.eye(len(STATES))[index[23, 2]], 0.0, []
    for y in cases:
        chances = scipy.stats.binom.pmf(y, np.arange(24), 0.7)[np.maximum(s[:, None] - s, 0)]
        p = p @ (day * (1 if np.isnan(y) else chances))
        total, p = total + np.log(p.sum()), p / p.sum()
        means.append(p @ i)
    return total, np.array(means)


@pytest.mark.parametrize(
    "method", [jg.Exact(), pytest.param(jg.TauLeap(1 / 16), marks=slow)], ids=repr
)
def test_the_filter_matches_the_forward_algorithm(method):
    options = {"noise": NOISE, "particles": 2000, "repeats": 12, "method": method}
    found, (true, means) = jg.particle_filter(SIR, START, DATA, **options), forward(0.9)
    assert abs(found.log_likelihood - true) < 3 * found.standard_error < 0.1
    np.testing.assert_allclose(found.mean["I"], means, rtol=0.03)
    assert found.by_time.shape == (8, 1) and found.by_time[2, 0] == 0 and found.ess[2, 0] > 1999
    assert found.final.counts["I"].mean() == pytest.approx(means[-1], rel=0.03)


@slow
def test_blocks_of_towns_that_lie_apart_add_their_likelihoods():
    other = (0, 1, 1, 0, 2, np.nan, 3, 1)
    model = jg.sir(jg.Network(np.zeros((2, 2)), ["a", "b"]), {"a": 0.9, "b": 0.6}, 0.3)
    data = jg.Observations(DATA.ts, {"infection": {"b": other, "a": CASES}})
    options = {"noise": jg.noise.Binomial([0.7, 0.7]), "repeats": 8, "method": jg.Exact()}
    found = jg.particle_filter(model, START, data.until(5), blocks="sites", **options).update(data)
    np.testing.assert_allclose(
        found.by_time.sum(axis=0), [forward(0.9)[0], forward(0.6, other)[0]], atol=0.15
    )
    np.testing.assert_allclose(found.mean["I"][:, 1], forward(0.6, other)[1], rtol=0.06)
    impossible = jg.Observations([1, 2], {"infection": [[0, 0], [1, 24]]})
    with pytest.warns(UserWarning, match="collapsed at t = 2 in site 'b', where none"):
        assert (
            jg.particle_filter(model, START, impossible, blocks=[3, 7], **options).log_likelihood
            == -np.inf
        )


def on_a_grid():
    betas = np.exp(np.linspace(np.log(0.15), np.log(4), 41))
    return betas, np.array([forward(beta)[0] for beta in betas])


@slow
def test_particle_mcmc_matches_quadrature_and_is_saved(tmp_path):
    prior, (betas, heights) = scipy.stats.gamma(3, scale=0.25), on_a_grid()
    weights = np.exp(heights) * prior.pdf(betas) * betas
    options = {"priors": {"beta": prior}, "noise": NOISE, "particles": 64, "method": jg.Exact()}
    found = jg.posterior(SIR, START, DATA, chains=2, draws=3000, **options)
    mean = np.average(betas, weights=weights)
    spread = np.sqrt(np.average((betas - mean) ** 2, weights=weights))
    assert found.draws["beta"].shape == (2, 3000) and found.r_hat["beta"] < 1.05
    assert abs(found.draws["beta"].mean() - mean) < 4 * spread / found.ess["beta"] ** 0.5
    assert found.draws["beta"].std() == pytest.approx(spread, rel=0.12)
    found.save(tmp_path / "p")
    again = jg.load(tmp_path / "p")
    assert again.summary() == found.summary() and again.to_xarray()["beta"].dims == (
        "chain",
        "draw",
    )
    first, second = (
        jg.forecast(x, [9.0], replicas=50).reported["infection"] for x in (found, again)
    )
    assert (first == second).all() and again.plot().shape == (1, 2)


@slow
@pytest.mark.parametrize(
    "noise, cause",
    [
        (NOISE, r"in \d+ of 16 filters no particle"),
        (jg.noise.RoundedNormal(0.99, 0.01), r"varies by \d"),
    ],
)
def test_particle_mcmc_says_why_its_likelihood_is_too_noisy(noise, cause):
    options = {"priors": {"beta": scipy.stats.gamma(3, scale=0.25)}, "method": jg.Exact()}
    with pytest.warns(UserWarning, match=f"too noisy: .*{cause}"):
        jg.posterior(SIR, START, DATA, noise=noise, particles=4, chains=2, draws=50, **options)


@slow
def test_nuts_matches_quadrature_and_warns_that_the_limit_is_too_sure():
    model, start = jg.sir(ONE, 0.0, 0.3), jg.Counts({"I": 400})
    ts, left = np.arange(1.0, 7), np.array([305, 215, 170, 112, 95, 61])
    prior, alphas = scipy.stats.norm(0.2, 0.03), np.linspace(0.2, 0.4, 801)
    weights = scipy.stats.poisson.pmf(left, 400 * np.exp(-np.outer(alphas, ts))).prod(
        axis=1
    ) * prior.pdf(alphas)
    with pytest.warns(UserWarning, match="too narrow.*alpha"):
        options = {"priors": {"alpha": prior}, "noise": jg.noise.Poisson(), "chains": 2}
        found = jg.posterior(model, start, jg.Observations(ts, {"I": left}), **options)
    ends = np.interp([0.1, 0.9], np.cumsum(weights) / weights.sum(), alphas)
    np.testing.assert_allclose(found.interval("alpha", 0.8), ends, atol=0.1 * np.ptp(ends))


@slow
def test_iterated_filtering_finds_the_maximum_and_its_profile_and_resumes(tmp_path, monkeypatch):
    def fit(**options):
        guess = SIR.with_params(beta=2.0)
        return jg.iterated_filter(
            guess, START, DATA, fit="beta", noise=NOISE, method=jg.Exact(), iterations=30, **options
        )

    whole, (betas, heights) = fit(), on_a_grid()
    assert heights.max() - forward(whole.params["beta"])[0] < 0.1 and whole.converged
    fine = np.linspace(0.15, 4, 2000)
    within = fine[np.interp(np.log(fine), np.log(betas), heights) > heights.max() - 1.92]
    np.testing.assert_allclose(whole.interval("beta"), within[[0, -1]], rtol=0.1)
    whole.save(tmp_path / "fit")
    assert jg.load(tmp_path / "fit").interval("beta") == whole.interval("beta")
    assert whole.trace["beta"].shape == (2, 30) and whole.plot().shape == (2, 1)

    keep = checkpoint.Checkpoint.keep

    def killed(self, progress, is_last):
        keep(self, progress, True)
        if progress["climb"].shape[1] == 7:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "keep", killed)
        fit(store=tmp_path / "progress")
    assert fit(store=tmp_path / "progress").params == whole.params
    with pytest.raises(ValueError, match="a different fit"):
        fit(store=tmp_path / "progress", seed=1)


@slow
def test_the_block_form_fits_shared_and_local_values_the_noise_and_the_start():
    space, betas, ts = (
        jg.Network(np.zeros((3, 3))),
        np.array([0.4, 0.5, 0.7]),
        np.arange(2.0, 61, 2),
    )
    model, start = jg.sir(space, betas, 0.25), jg.Counts({"S": 19_900, "I": 100})
    run = jg.sample(model, start, ts, jax.random.key(0), method=jg.Euler(1))
    reports = np.random.default_rng(0).poisson(
        0.4 * np.diff(run.fields["infection"], axis=0, prepend=0)
    )
    fit = jg.iterated_filter(
        model.with_params(beta=np.full(3, 0.5), alpha=0.3),
        jg.Counts({"S": 19_940, "I": 60}),
        jg.Observations(ts, {"infection": reports}),
        fit=["beta", "alpha", "reporting", "initial.I"],
        noise=jg.noise.Poisson(0.3),
        method=jg.Euler(1),
        blocks="sites",
        starts=1,
        iterations=80,
    )
    np.testing.assert_allclose(fit.params["beta"] - fit.params["alpha"], betas - 0.25, rtol=0.12)
    assert fit.params["reporting"] == pytest.approx(0.4, rel=0.15)
    assert fit.params["initial.I"] == pytest.approx(300, rel=0.35)


@slow
@pytest.mark.skipif(not MEASLES.exists(), reason="the measles data are not here")
def test_the_likelihood_of_measles_in_london_is_the_published_one():
    """He, Ionides and King (2010) give -3804.9; a filter of 5,000 varies by about 1."""
    example = runpy.run_path(str(ROOT / "examples" / "measles.py"))
    model, start, noise = example["measles"](MEASLES, "London")
    options = {"noise": noise, "particles": 5000} | example["RUN"]
    found = jg.particle_filter(model, start, example["reports"](MEASLES, "London"), **options)
    assert abs(found.log_likelihood + 3804.9) < 4


@pytest.mark.slow
def test_reports_have_scipys_chances_far_into_the_tails():
    n = np.array([0, 1, 25, 25, 1000, 10**6, 10**6, 10**6, 7])
    y = np.array([0, 1, 0, 25, 480, 300_000, 310_000, 1000, 8])
    found = jg.noise.Binomial(0.3).log_chance(*(jax.numpy.asarray(x, float) for x in (y, n, n)))
    np.testing.assert_allclose(found, scipy.stats.binom.logpmf(y, n, 0.3), rtol=1e-4, atol=1e-5)

    true = np.repeat([0, 1, 40, 3000, 200_000], 7)
    mean = 0.5 * (true + 1e-5)
    sd = np.sqrt(mean * (0.5 + 0.01 * mean))
    y = np.maximum(np.round(mean + np.tile([-9, -1, 0, 2, 8, 30, 70], 5) * np.maximum(sd, 0.2)), 0)
    side = np.where((y > mean) & (y > 0), -1, 1)
    ends = [scipy.stats.norm.cdf(side * (y + side * x - mean) / sd) for x in (0.5, -0.5)]
    expected = np.log(ends[0] - ends[1] * (y > 0) + 1e-300)
    found = jg.noise.RoundedNormal(0.5, 0.1).log_chance(
        *(jax.numpy.asarray(x, float) for x in (y, true, true))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_a_delay_and_a_schedule_of_reporting_shift_the_means_for_each_key():
    model, ts = jg.sir(ONE, 0.0, np.log(2)), [1.0, 2, 3]
    data = jg.Observations(ts, {"recovery": [40, 70, 190], "I": [410, np.nan, 90]})
    late = jg.noise.Poisson(jg.Schedule([0, 2.5], [0.25, 1]), delay=[0.4, 0.6])
    found = jg.log_likelihood(
        model, jg.Counts({"I": 800}), data, {"recovery": late, "I": jg.noise.Poisson()}
    )
    expected = scipy.stats.poisson.logpmf([40, 70, 190, 410, 90], [40, 80, 160, 400, 100]).sum()
    assert found == pytest.approx(expected, abs=2e-3)


def test_monte_carlo_error_widens_a_profiles_interval():
    x, noise = np.linspace(-3, 3, 21), np.random.default_rng(0).normal(size=21)
    np.testing.assert_allclose(adjusted_interval(x, -x * x / 2, 0.95), [-1.96, 1.96], atol=0.02)
    assert np.ptp(adjusted_interval(x, -x * x / 2 + 0.7 * noise, 0.95)) > 3.5
    assert adjusted_interval(x, np.minimum(x, 0), 0.95)[1] == np.inf


@pytest.mark.parametrize(
    "options, message",
    [
        ({"noise": jg.noise.Gaussian()}, "cannot take it"),
        ({"noise": {"I": NOISE}}, "keys of data"),
        ({"noise": NOISE, "blocks": "towns"}, "'sites'"),
        ({"noise": NOISE, "particles": 0}, "at least 1"),
    ],
)
def test_a_slip_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jg.particle_filter(SIR, START, DATA, **options)


def test_a_file_that_is_no_fit_is_named(tmp_path):
    (tmp_path / "fit").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(ValueError, match="fit is not a store or a fit"):
        jg.load(tmp_path / "fit")
