import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from reference import corner_start

import jaxgrid as jg

IN_BED = jg.Observations(
    range(1, 15), {"I": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}
)
SCHOOL = jg.sir(jg.WellMixed(), 0.5, 1.5), jg.Counts({"S": 762, "I": 1}), IN_BED
TS = np.arange(2, 62.0, 2)


def school(**options):
    return jg.calibrate(
        *SCHOOL, **({"fit": ["beta", "alpha"], "noise": jg.noise.Gaussian()} | options)
    )


def incidence(model, start, ts=TS, **options):
    return np.diff(
        jg.solve(model, start, ts, **options).fields["infection"], axis=0, prepend=0
    ).clip(0)


def poisson(mean, ts=TS):
    return jg.Observations(ts, {"infection": np.random.default_rng(0).poisson(mean)})


@pytest.mark.slow
def test_the_boarding_school():
    fit = school()
    assert fit.converged
    assert fit.params == pytest.approx({"beta": 1.669, "alpha": 0.443}, abs=6e-4)
    assert "R0 at the start: 3.76" in fit.summary()
    assert fit.plot().get_xlabel() == "time"
    assert np.sum((fit.predicted()["I"] - IN_BED.values["I"]) ** 2) == pytest.approx(
        14 * np.exp(-fit.log_likelihood / 7 - 1) / (2 * np.pi), rel=1e-3
    )


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.05), optax.lbfgs()],
    ids=["adam", "lbfgs"],
)
@pytest.mark.slow
def test_any_optax_optimiser(optimizer):
    model = SCHOOL[0].with_params(beta=1.2, alpha=0.3)
    fit = jg.calibrate(
        model, *SCHOOL[1:], fit=["beta", "alpha"], noise=jg.noise.Gaussian(), optimizer=optimizer
    )
    assert fit.converged and fit.params["beta"] == pytest.approx(1.669, abs=0.01)


@pytest.mark.slow
def test_the_summary_owns_up_to_trouble():
    assert "did not converge" in school(max_steps=1, starts=1).summary()
    bounded = school(bounds={"beta": (0.1, 1.2)})
    assert bounded.params["beta"] == pytest.approx(1.2, rel=1e-3)
    assert "beta ended at its bound" in bounded.summary()


@pytest.mark.slow
def test_rates_come_back_from_far_guesses_and_a_refit_compiles_nothing(compilations):
    truth = {"beta": 0.5, "alpha": 0.25, "mu": 2e-3}
    model, start = jg.sir(jg.Grid((8, 8)), **truth), jg.Counts(corner_start((8, 8), 10**4, 100))
    mean = incidence(model, start)
    for k, factors in enumerate([(5, 0.2, 5), (0.2, 5, 0.2)]):
        guess = model.with_params(**{name: truth[name] * f for name, f in zip(truth, factors)})
        counts = np.random.default_rng(k).poisson(mean).astype(float)
        counts[k::3, k] = np.nan
        counts[0, -1, -1] = 1  # where the limit predicts almost none
        with compilations() as compiled:
            fit = jg.calibrate(
                guess, start, jg.Observations(TS, {"infection": counts}), fit=list(truth)
            )
        assert fit.converged and fit.params == pytest.approx(truth, rel=0.02)
    assert not compiled


@pytest.mark.slow
def test_a_schedule_one_mu_the_first_infected_reporting_and_dispersion():
    def build(later, mu):
        network = jg.Network(np.ones((6, 6)) + np.eye(6, k=1))
        return jg.sir(
            network,
            jg.Schedule([0, 21], [0.5, later]),
            jg.Varying(lambda t: 0.25 + 0 * t, 0.3),
            {"S": 0.001, "I": mu},
        )

    mean = 0.4 * incidence(build(0.35, 0.002), jg.Counts(corner_start((6,), 10**6, 300)))
    counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + mean))
    truth = {"beta[1]": 0.35, "mu.I": 0.002, "initial.I": 300, "reporting": 0.4}
    fit = jg.calibrate(
        build(0.5, 0.005),
        jg.Counts(corner_start((6,), 10**6, 100)),
        jg.Observations(TS, {"infection": counts}),
        fit=[*truth, "dispersion"],
        noise=jg.noise.NegativeBinomial(),
    )
    assert fit.converged
    for name, value in (truth | {"dispersion": 50}).items():
        low, high = fit.interval(name, 0.999, method="curvature")
        assert low < value < high < 3 * low, name
    first = jg.solve(fit.model, fit.start, [0.0]).totals
    assert (first["I"][0], first["I"][0] + first["S"][0]) == pytest.approx(
        (fit.params["initial.I"], 6e6)
    )


BELL = jg.Kernel(lambda r, width: jnp.exp(-0.5 * (r / width) ** 2), width=0.1)
PATCH = {"S": lambda x, y: 1 - 0.2 * (x < 0.25), "I": lambda x, y: 0.2 * (x < 0.25)}
OTHERS = {
    "B": (
        jg.sir(jg.Torus((12, 12)), 0.6, 0.25, 1e-3, jg.SharedContact(lambda r: r < 0.2)),
        jg.Densities(PATCH, 100),
    ),
    "C": (
        jg.sir(
            jg.Grid((48, 48), "periodic"),
            0.6,
            0.25,
            contact=jg.KernelContact(lambda r: r < 0.15, 0.0),
        ),
        jg.Densities(PATCH, draw="one_per_site"),
    ),
    "D": (
        jg.varying_infectivity(jg.Grid((4, 2)), 0.6, jg.Infectivity.hump(2.0, 8.0, 0.3), mu=0.01),
        jg.Densities(PATCH, 2000),
    ),
}


@pytest.mark.slow
def test_a_kernels_width_can_be_fitted():
    model, start = (
        jg.sir(jg.Grid(30), 0.6, 0.25, contact=jg.KernelContact(BELL)),
        jg.Counts(corner_start((30,), 5000, 100)),
    )
    fit = jg.calibrate(
        model.with_params(width=0.3), start, poisson(incidence(model, start)), fit=["width"]
    )
    assert fit.params["width"] == pytest.approx(0.1, rel=0.01)


@pytest.mark.slow
def test_the_log_likelihood_is_scipys_and_is_pure():
    model, start = jg.sir(jg.WellMixed(), 0.0, 0.1), jg.Counts({"I": 10**5})
    ts, y = np.array([1.0, 30.0, 90.0, 150.0, 160.0]), np.array([45_000, 2400, 3, 0, np.nan])
    data, mean = jg.Observations(ts, {"I": y}), 5e4 * np.exp(-0.1 * ts)
    laws = [
        (jg.noise.Poisson(0.5), scipy.stats.poisson(mean)),
        (jg.noise.NegativeBinomial(3.0, 0.5), scipy.stats.nbinom(3, 3 / (3 + mean))),
        (jg.noise.NegativeBinomial(1e7, 0.5), scipy.stats.nbinom(1e7, 1e7 / (1e7 + mean))),
    ]
    for noise, law in laws:
        assert jg.log_likelihood(model, start, data, noise, rtol=1e-7) == pytest.approx(
            np.nansum(law.logpmf(y)), abs=5e-3
        )
    slope = jax.jit(
        jax.grad(lambda a: jg.log_likelihood(model.with_params(alpha=a), start, data, laws[0][0]))
    )(0.1)
    assert slope == pytest.approx(np.nansum((mean - y) * ts), rel=5e-3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"fit": ["betta"]}, "Did you mean 'beta'"),
        ({"fit": ["mu"]}, "first guess of mu must be above zero"),
        ({"fit": ["beta[1]"]}, "Schedule"),
        ({"fit": []}, "at least one"),
        ({"bounds": {"beta": (1, 2)}}, "within 1 to 2"),
        ({"optimizer": "adam"}, "optax"),
        ({"t0": 5.0}, "before t0"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        school(**options)


def test_a_first_count_after_a_gap_warns():
    weeks, model, start = np.arange(42.0, 70, 7), *SCHOOL[:2]
    with pytest.warns(UserWarning, match="all the events in the 42 units.*row of NaN"):
        jg.log_likelihood(model, start, jg.Observations(weeks, {"infection": [1, 2, 3, 4]}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jg.log_likelihood(model, start, jg.Observations(weeks, {"infection": [np.nan, 2, 3, 4]}))


@pytest.mark.slow
def test_the_constants_of_a_formula_are_fitted_negative_ones_too():
    rate = "beta * exp(slope * warmth) * where(t > day, 0.5, 1)"
    truth = {"beta": 0.6, "slope": -0.03, "day": 21.3}
    model = jg.sir(jg.WellMixed(), 0.5, 0.25).extend(
        transitions={"infection": jg.Infection("S", "I", "I", rate)},
        params=truth | {"warmth": jg.Series([0, 15, 30, 60], [-5, 8, -6, 10])},
    )
    start = jg.Counts({"S": 10**7, "I": 1000})
    data, guess = poisson(incidence(model, start)), model.with_params(beta=0.5, slope=0.0, day=18.0)
    with pytest.raises(ValueError, match="negative lower bound"):
        jg.calibrate(guess, start, data, fit=list(truth))
    with pytest.raises(ValueError, match="Only a parameter that occurs inside formulas"):
        jg.calibrate(guess, start, data, fit="alpha", bounds={"alpha": (-1, 1)})
    for bounds in ((-np.inf, None), (-np.inf, 1), (-1, 1)):
        fit = jg.calibrate(guess, start, data, fit=list(truth), bounds={"slope": bounds})
        assert fit.converged and fit.params == pytest.approx(truth, rel=0.01)
    low, high = fit.interval("slope")
    assert low < -0.03 < high < 0 and "WARNING" not in fit.summary()
