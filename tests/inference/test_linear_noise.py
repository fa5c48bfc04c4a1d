"""The linear noise likelihood, against joint Gaussians and a particle filter."""

import jax
import numpy as np
import pytest
import scipy.stats

import jaxgrid as jg

slow = pytest.mark.slow
LNA = {"approximation": "lna"}


@pytest.mark.slow
def test_a_decay_matches_a_kalman_filter_of_binomials():
    model = jg.sir(jg.WellMixed(), 0.0, 0.2).extend(
        transfers={"cure": jg.Transfer("I", "R", 1.5, 0.1)}
    )
    counts, ts = [420, np.nan, 231, 190], [1.0, 2.0, 3.0, 4.0]
    mean, variance, right = 1000.0, 0.0, 0.0
    for time, count in zip(ts, counts):
        stays = np.exp(-0.2) * (0.9 if time == 2 else 1)
        mean, variance = mean * stays, variance * stays**2 + mean * stays * (1 - stays)
        if not np.isnan(count):
            scatter = variance / 4 + mean / 2
            right += scipy.stats.norm(mean / 2, scatter**0.5).logpdf(count)
            gain = variance / 2 / scatter
            mean, variance = mean + gain * (count - mean / 2), variance * (1 - gain / 2)
    data, noise = jg.Observations(ts, {"I": counts}), jg.noise.Poisson(0.5)
    found = jg.log_likelihood(model, jg.Counts({"I": 1000}), data, noise, **LNA)
    assert found == pytest.approx(right, abs=2e-3)


@slow
def test_sites_and_groups_have_the_covariance_of_the_gaussian_limit():
    model = jg.sir(jg.Network([[0, 1], [0.5, 0]]), 0.5, 0.25, mu=0.2)
    model = model.stratify("age", ["a", "b"], [[1.5, 0.3], [0.3, 0.8]], ageing=[0.1])
    start = jg.Densities({"S": 0.9, "I": [0.1, 0.01]}, per_site=5000)
    around = jg.fluctuations(model, start, [3.0])
    sums = [(key, np.eye(2)[site]) for key in ("I", "infection") for site in range(2)]
    means = np.array([around.limit.fields[key][0].sum(axis=1) @ w for key, w in sums])
    covariance = [[around.covariance(a, b, v, w)[0] for b, w in sums] for a, v in sums]
    counts = np.round(means + [90, -40, 20, 60])
    data = jg.Observations([3.0], {"I": [counts[:2]], "infection": [counts[2:]]})
    right = scipy.stats.multivariate_normal(means, covariance + np.diag(means)).logpdf(counts)
    assert jg.log_likelihood(model, start, data, **LNA) == pytest.approx(right, abs=0.02)


@slow
def test_a_large_model_keeps_each_sites_own_covariance_and_says_so():
    def likelihood(space, counts):
        data = jg.Observations([2.0, 4.0], {"infection": counts})
        return jg.log_likelihood(
            jg.sir(space, 0.5, 0.25), jg.Counts({"S": 9000, "I": 99}), data, **LNA
        )

    with pytest.warns(UserWarning, match="each site's own covariance only"):
        together = likelihood(jg.Grid(40), np.tile([[120], [230]], 40))
    assert together == pytest.approx(40 * float(likelihood(jg.WellMixed(), [120, 230])), rel=1e-4)


SIR, START, WEEKS = (
    jg.sir(jg.WellMixed(), 0.4, 0.25),
    jg.Counts({"S": 99_900, "I": 100}),
    np.arange(3.0, 76, 3),
)
NOISE = jg.noise.Poisson(0.5)


def outbreaks(count):
    runs = jg.simulate(SIR, START, WEEKS, replicas=count, seed=0, method=jg.Exact())
    cases = np.random.default_rng(0).poisson(0.5 * np.diff(runs.totals["infection"], prepend=0))
    return [jg.Observations(WEEKS, {"infection": row}) for row in cases]


@slow
def test_it_is_within_one_of_a_particle_filter_and_has_a_gradient():
    (data,) = outbreaks(1)
    filtered = jg.particle_filter(
        SIR, START, data, noise=NOISE, particles=20_000, method=jg.TauLeap(0.25)
    )

    def likelihood(beta):
        return jg.log_likelihood(SIR.with_params(beta=beta), START, data, NOISE, **LNA)

    assert likelihood(0.4) == pytest.approx(filtered.log_likelihood, abs=1)
    difference = float(likelihood(0.411) - likelihood(0.409)) / 0.002
    assert jax.grad(likelihood)(0.41) == pytest.approx(difference, rel=0.02)


@slow
def test_its_posterior_is_the_normalised_product_of_likelihood_and_prior():
    ward, start = jg.sir(jg.WellMixed(), 0.0, 0.2), jg.Counts({"I": 200})
    data, noise = jg.Observations([2.0, 4.0], {"I": [70, 41]}), jg.noise.Poisson(0.5)
    prior, rates = scipy.stats.lognorm(0.5, scale=0.3), np.linspace(0.05, 0.5, 200)

    def log_likelihood(rate):
        return jg.log_likelihood(ward.with_params(alpha=rate), start, data, noise, **LNA)

    weights = np.exp(jax.vmap(log_likelihood)(rates)) * prior.pdf(rates)
    mean = np.average(rates, weights=weights)
    spread = np.average((rates - mean) ** 2, weights=weights) ** 0.5
    found = jg.posterior(ward, start, data, priors={"alpha": prior}, noise=noise, draws=4000, **LNA)
    error = spread / found.ess["alpha"] ** 0.5
    assert abs(found.draws["alpha"].mean() - mean) < 4 * error < 0.05 * spread
    assert abs(found.draws["alpha"].std() - spread) < 4 * error


def test_what_it_cannot_serve_is_refused_and_small_counts_are_warned_of():
    data = jg.Observations([1.0, 2.0], {"infection": [1, 2]})
    with pytest.raises(ValueError, match="RandomWalk"):
        jg.log_likelihood(SIR.with_params(beta=jg.RandomWalk(0.4, 0.1)), START, data, **LNA)
    with pytest.raises(ValueError, match="no noise.Gaussian"):
        jg.log_likelihood(SIR, START, data, jg.noise.Gaussian(), **LNA)
    long = jg.Observations(np.arange(1.0, 701), {"infection": np.ones(700)})
    with pytest.raises(ValueError, match="earlier counts"):
        jg.log_likelihood(SIR, START, long, jg.noise.Poisson(delay=np.ones(600) / 600), **LNA)
    with pytest.raises(ValueError, match="approximation"):
        jg.log_likelihood(SIR, START, data, approximation="LNA")
    with pytest.warns(UserWarning, match="only 1 are infected.*100% of the counts"):
        jg.log_likelihood(SIR, jg.Counts({"S": 999, "I": 1}), data, **LNA)
