"""Noises of values that are not counts, formulas in a noise, and a noise of the user's own."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxgrid as jg

#: A thousand ill who recover at a rate, so that the limit is an exponential.
MODEL = jg.Model(
    jg.WellMixed(), "IR", {"recovery": jg.Transition("I", "R", "alpha")}, {"alpha": 0.1}
)
START = jg.Counts({"I": 1000})
TS = np.arange(1.0, 31.0)
LIMIT = 400.0


def ill(alpha=0.1):
    return 1000 * np.exp(-alpha * TS)


def log_normal(y, true, sigma=0.4, reporting=3.0):
    law = scipy.stats.lognorm(sigma, loc=-5, scale=reporting * true + 5)
    return np.where(y <= LIMIT, law.logcdf(LIMIT), law.logpdf(y))


def beta(y, true, precision=300.0, reporting=2e-4):
    mean = reporting * true
    return scipy.stats.beta.logpdf(y, mean * precision, (1 - mean) * precision)


def student(y, true, scale=20.0, reporting=2.0):
    return scipy.stats.t.logpdf(y, 4, reporting * true, scale)


def own_density(y, mean, scale):
    return jax.scipy.stats.t.logpdf(y, 4, mean, scale)


def own_draw(key, mean, scale):
    return mean + scale * jax.random.t(key, 4, mean.shape)


RNG = np.random.default_rng(0)
#: The noise, its density in SciPy, reports of the limit, and the name of its width.
KINDS = {
    "log-normal": (
        jg.noise.LogNormal(0.4, reporting=3.0, offset=5, limit=LIMIT),
        log_normal,
        RNG.lognormal(np.log(3 * ill() + 5), 0.4) - 5,
        "sigma",
    ),
    "beta": (
        jg.noise.Beta(300.0, reporting=2e-4),
        beta,
        RNG.beta(300 * 2e-4 * ill(), 300 * (1 - 2e-4 * ill())),
        "precision",
    ),
    "own": (
        jg.extend.Noise(own_density, own_draw, reporting=2.0, signed=True, scale=20.0),
        student,
        2 * ill() + 20 * RNG.standard_t(4, len(TS)),
        "scale",
    ),
}
every_kind = pytest.mark.parametrize(
    "kind", ["log-normal", "beta", pytest.param("own", marks=pytest.mark.slow)]
)


@every_kind
def test_the_likelihood_is_scipys_density(kind):
    noise, density, y, _ = KINDS[kind]
    y = np.where(TS == 4, np.nan, y)
    data = jg.Observations(TS, {"I": y})
    value, slope = jax.value_and_grad(
        lambda alpha: jg.log_likelihood(MODEL.with_params(alpha=alpha), START, data, noise)
    )(0.12)
    assert value == pytest.approx(np.nansum(density(y, ill(0.12))), abs=0.01)
    change = np.nansum(density(y, ill(0.12001)) - density(y, ill(0.11999))) / 2e-5
    assert slope == pytest.approx(change, rel=2e-3)


@every_kind
def test_a_fit_finds_scipys_maximum_and_is_saved(kind, tmp_path):
    noise, density, y, width = KINDS[kind]
    names = ["alpha", width, "reporting"]
    guess = MODEL.with_params(alpha=0.15)
    fit = jg.calibrate(guess, START, jg.Observations(TS, {"I": y}), fit=names, noise=noise)

    def loss(logs):
        alpha, *rest = np.exp(logs)
        return -density(y, ill(alpha), *rest).sum()

    first = np.log([0.1, noise.values[width], noise.reporting])
    best = scipy.optimize.minimize(loss, first)
    assert fit.converged and not fit.misfits
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    np.testing.assert_allclose([fit.params[name] for name in names], np.exp(best.x), rtol=0.01)
    ends = fit.interval("alpha", method="curvature")
    assert ends == pytest.approx(fit.profile("alpha").interval(), abs=0.12 * np.ptp(ends))

    path = tmp_path / "fit.jgfit"
    if kind == "own":
        with pytest.warns(UserWarning, match="noise="):
            fit.save(path)
        with pytest.raises(ValueError, match="noise of your own"):
            jg.load(path)
    else:
        fit.save(path)
    again = jg.load(path, noise=noise if kind == "own" else None)
    assert again.interval("alpha", method="curvature") == pytest.approx(ends, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_filters_forecasts_and_residuals_follow_the_law(kind):
    """Nobody recovers, so the reports are independent and every particle is alike."""
    noise, density, _, _ = KINDS[kind]
    still, start = MODEL.with_params(alpha=0.0), jg.Counts({"I": 150})
    ts = np.arange(1.0, 401.0)
    first = jg.Observations([0.5], {"I": [noise.mean(150)]})
    ahead = jg.forecast(jg.particle_filter(still, start, first, noise=noise), ts, replicas=20)
    y = ahead.reported["I"][0]
    filtered = jg.particle_filter(still, start, jg.Observations(ts, {"I": y}), noise=noise)
    assert filtered.log_likelihood == pytest.approx(density(y, 150).sum(), abs=0.1)
    assert scipy.stats.kstest(filtered.residuals()["residual"], "norm").pvalue > 0.005

    law = {
        "log-normal": scipy.stats.lognorm(0.4, -5, 455),
        "beta": scipy.stats.beta(9, 291),
        "own": scipy.stats.t(4, 300, 20),
    }[kind]
    shares = np.mean(ahead.reported["I"][..., None] < law.ppf([0.5, 0.7, 0.95]), axis=(0, 1))
    np.testing.assert_allclose(shares, [0.5, 0.7, 0.95], atol=0.02)


@pytest.mark.slow
def test_a_posterior_matches_quadrature_and_arviz_compares_it():
    import arviz

    noise, density, y, _ = KINDS["log-normal"]
    y = np.where(TS == 4, np.nan, y)
    prior = scipy.stats.lognorm(0.5, scale=0.1)
    options = {"priors": {"alpha": prior}, "noise": noise, "chains": 2}
    drawn = jg.posterior(MODEL, START, jg.Observations(TS, {"I": y}), **options)

    grid = np.linspace(0.06, 0.16, 400)
    chances = np.exp([density(y, ill(alpha))[TS != 4] for alpha in grid])
    weights = prior.pdf(grid) * chances.prod(axis=1)
    assert drawn.draws["alpha"].mean() == pytest.approx(np.average(grid, weights=weights), rel=0.01)
    low, high = drawn.interval("alpha")
    assert drawn.interval("1 / alpha") == pytest.approx((1 / high, 1 / low), rel=1e-4)

    groups = drawn.to_arviz()
    left_out = np.log(weights.sum() / (weights @ (1 / chances))).sum()
    loo = arviz.loo(groups)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(left_out, abs=0.2)
    assert groups["posterior_predictive"]["reports"].shape == (2, 1000, 29)
    np.testing.assert_array_equal(groups["observed_data"]["time"], TS[TS != 4])


@pytest.mark.parametrize(
    "noise, y, message",
    [
        (jg.noise.LogNormal(0.3), [3.0, 0.0], "offset or a limit"),
        (jg.noise.Beta(100, 1e-4), [2.5, 1.9], "divide percentages"),
        (jg.noise.Beta(100, 1e-4), [0.1, 0.0], "above 0"),
        (jg.noise.Poisson("alpha * 6 * t"), [3, 4], "from 0 to 1.*row 1"),
        (jg.noise.Poisson("alfa"), [3, 4], "alpha"),
    ],
)
def test_reports_and_formulas_that_cannot_be_are_refused(noise, y, message):
    with pytest.raises(ValueError, match=message):
        jg.log_likelihood(MODEL, START, jg.Observations([1, 2], {"I": y}), noise)


def test_a_density_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="log_density must give one number for each"):
        jg.extend.Noise(lambda y, mean, scale: (y - mean).sum(), own_draw, scale=1.0)


@pytest.mark.parametrize("backend", ["auto", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_formula_in_a_noise_follows_the_fitted_parameters(backend, tmp_path):
    """α sets both the decline and how soon the reporting comes up to its level."""

    def mean(alpha):
        return 0.8 * (1 - np.exp(-alpha * TS)) * ill(alpha)

    y = np.random.default_rng(1).poisson(mean(0.13))
    noise = jg.noise.Poisson("0.8 * (1 - exp(-alpha * t))")
    data = jg.Observations(TS, {"I": y})
    fit = jg.calibrate(MODEL, START, data, fit="alpha", noise=noise, backend=backend)
    best = scipy.optimize.minimize_scalar(
        lambda alpha: -scipy.stats.poisson.logpmf(y, mean(alpha)).sum(), bounds=(0.05, 0.3)
    )
    assert fit.params["alpha"] == pytest.approx(best.x, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)

    fit.save(tmp_path / "fit.jgfit")
    np.testing.assert_allclose(jg.load(tmp_path / "fit.jgfit").predicted()["I"], mean(best.x), 5e-3)


def test_a_parameter_that_only_the_noise_reads_is_fitted():
    model = MODEL.extend(params={"share": 0.5}, outputs={"reported": "share * I"})
    noise = jg.noise.Poisson("share")
    data = jg.Observations(TS, {"I": np.round(0.3 * ill())})
    fit = jg.calibrate(model, START, data, fit="share", noise=noise)
    assert fit.params["share"] == pytest.approx(0.3, rel=2e-3)
    what_if = {"as now": fit.model, "more tests": fit.model.with_params(share=0.9)}
    ahead = jg.forecast(fit, [31], model=what_if, method="limit", replicas=4000)
    means = [forecast.reported["I"].mean() for forecast in ahead.values()]
    np.testing.assert_allclose(means, 1000 * np.exp(-3.1) * np.array([0.3, 0.9]), rtol=0.02)


def test_a_model_file_names_the_noises_and_their_formulas(tmp_path):
    (tmp_path / "water.csv").write_text("day,I\n1,2.75e3\n2,2410.5\n3,0\n")
    jg.write_model(tmp_path / "model.toml", MODEL, START)
    with open(tmp_path / "model.toml", "a") as file:
        file.write(
            """
[observed]
file = "water.csv"
columns = { I = "I" }

[observed.noise]
kind = "log-normal"
sigma = { formula = "4 * alpha" }
reporting = 3
offset = 5
limit = 400
"""
        )
    study = jg.read_study(tmp_path / "model.toml")
    value = jg.log_likelihood(study.model, study.start, study.data, study.noise)
    true = 1000 * np.exp(-0.1 * study.data.ts)
    assert value == pytest.approx(log_normal(np.array([2750, 2410.5, 0]), true).sum(), abs=0.01)
