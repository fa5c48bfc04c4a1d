"""`vary` takes every kind of unknown, and outcomes read every kind of result."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxgrid as jg

TS = np.array([5.0, 15.0, 30.0])
TOWNS = jg.Network([[0, 1], [1, 0]])
START = jg.Counts({"S": [4000, 3000], "I": [30, 10]})
CONTACTS = np.array([[1.0, 0.5], [0.5, 0.8]])


def built(**given):
    value = {
        "beta[1]": 0.2,
        "beta.times[1]": 10.0,
        "jab.at": 8.0,
        "alpha[old]": 0.2,
        "mu.I": 0.05,
        "age.contacts": CONTACTS,
        "mood": 1.0,
        "mood.volatility": 0.05,
        "initial.I": 80,
    } | given
    beta = jg.Schedule([0, value["beta.times[1]"]], [0.4, value["beta[1]"]])
    model = jg.sir(TOWNS, beta, 0.25, mu={"I": value["mu.I"]}).extend(
        transitions={"infection": jg.Infection("S", "I", "I", "beta * mood")},
        transfers={"jab": jg.Transfer("S", "R", value["jab.at"] + np.arange(3), share=0.1)},
        params={"mood": jg.RandomWalk(value["mood"], value["mood.volatility"], every=1)},
    )
    model = model.stratify("age", ["young", "old"], value["age.contacts"])
    ill = np.array([30, 10]) * value["initial.I"] // 80
    start = jg.Counts({"S": np.array([4030, 3010]) - ill, "I": ill})
    return model.with_params(alpha=jg.By("age", [0.25, value["alpha[old]"]])), start


VALUES = {
    "beta[1]": [0.1, 0.3, 0.2],
    "beta.times[1]": [4.5, 22.0, 40.0],
    "jab.at": [2.0, 13.5, 29.0],
    "alpha[old]": [0.1, 0.3, 0.2],
    "mu.I": [0.01, 0.2, 0.1],
    "age.contacts": [CONTACTS, CONTACTS / 2, np.eye(2)],
    "mood": [0.8, 1.2, 1.0],
    "mood.volatility": [0.0, 0.1, 0.2],
    "initial.I": [8, 160, 800],
}


def one_by_one():
    return [built(**{name: x[run] for name, x in VALUES.items()}) for run in range(3)]


@pytest.mark.slow
def test_each_replica_is_that_of_a_model_built_with_its_values(tmp_path):
    options = {"replicas": 3, "seed": 0, "method": jg.Euler(0.5)}
    jg.simulate(*built(), TS, vary=VALUES, store=tmp_path / "runs", **options)
    runs = jg.load(tmp_path / "runs")
    for run, (model, start) in enumerate(one_by_one()):
        alone = jg.simulate(model, start, TS, **options)
        for key in ("S", "I", "jab"):
            np.testing.assert_array_equal(runs.totals[key][run], alone.totals[key][run])
    np.testing.assert_array_equal(runs.varied["age.contacts"], VALUES["age.contacts"])


@pytest.mark.slow
def test_each_limit_is_that_of_a_model_built_with_its_values():
    limits = jg.solve(*built(), TS, vary=VALUES)
    for run, (model, start) in enumerate(one_by_one()):
        right = jg.solve(model, start, TS).fields["I"]
        np.testing.assert_allclose(limits.fields["I"][run], right, rtol=1e-3)
    assert limits.to_dataframe()["jab.at"].tolist() == np.repeat(VALUES["jab.at"], 3).tolist()


DECAY, FULL = jg.sir(jg.WellMixed(), 0.0, 0.1), jg.Counts({"I": 1000})


def decays(replicas=50):
    vary = {"alpha": scipy.stats.uniform(0.1, 0.2)}
    return jg.simulate(DECAY, FULL, TS, replicas=replicas, seed=1, method=jg.Exact(), vary=vary)


@pytest.mark.slow
def test_a_distribution_gives_each_replica_its_own_value_for_good():
    few, many = decays(), decays(400)
    np.testing.assert_array_equal(few.varied["alpha"], many.varied["alpha"][:50])
    assert scipy.stats.kstest(many.varied["alpha"], "uniform", (0.1, 0.2)).pvalue > 0.01
    assert many.outcome("I / exp(-alpha * t)").mean() == pytest.approx(1000, rel=0.1)
    limits = jg.solve(DECAY, FULL, TS, vary={"alpha": scipy.stats.uniform(0.1, 0.2)}, replicas=70)
    np.testing.assert_allclose(limits.outcome("I / exp(-alpha * t)"), 1000, rtol=1e-3)
    np.testing.assert_allclose(
        limits.outcome(lambda run: run.fields["R"][0]), limits.totals["R"][:, 0]
    )


def test_outcomes_look_over_the_output_times():
    runs = decays()
    ill = runs.totals["I"]
    np.testing.assert_allclose(
        runs.outcome("integral(I > 100)"), np.trapezoid(1.0 * (ill > 100), TS)
    )
    np.testing.assert_allclose(runs.outcome("peak(I) - total(R)"), ill[:, 0] - 1000 + ill[:, -1])
    assert (runs.outcome("peak_time(-abs(t - 14))") == 15).all()
    np.testing.assert_allclose(
        runs.outcome(lambda run: jnp.mean(run.totals["I"])), ill.mean(1), 1e-6
    )
    with pytest.raises(ValueError, match="one number for one run"):
        runs.outcome(lambda run: run.totals["I"])
    with pytest.raises(ValueError, match="a total already"):
        runs.outcome("total(I * R)")


def test_some_replicas_are_an_ensemble():
    runs = decays()
    fast = runs.varied["alpha"] > 0.2
    some = runs[fast]
    assert some.replicas == fast.sum() and (some.varied["alpha"] > 0.2).all()
    np.testing.assert_allclose(some.mean["I"], runs.totals["I"][fast].mean(axis=0))
    np.testing.assert_allclose(some.to_xarray().I_var, runs.totals["I"][fast].var(axis=0, ddof=1))


def test_scenarios_are_compared_by_any_outcome():
    models = {"slow": DECAY, "fast": DECAY.with_params(alpha=0.2)}
    study = jg.compare(models, FULL, TS, replicas=50, seed=0, method=jg.Exact())
    table = study.summary(outcomes={"top": "peak(I)", "last": lambda run: run.totals["I"][-1]})
    assert table.loc["fast", "top"]["averted"] == pytest.approx(
        1000 * (np.exp(-0.5) - np.exp(-1)), abs=12
    )
    assert table.loc["fast", "last"]["averted"] == -study.difference("fast", "I")[:, -1].mean()


@pytest.mark.slow
def test_the_draws_of_any_fit_can_be_varied():
    model = jg.sir(TOWNS, jg.Schedule([0, 12], [0.45, 0.2]), 0.25, mu=0.1)
    days = np.arange(2.0, 30, 2)
    cases = np.diff(jg.solve(model, START, days).totals["infection"], prepend=0) / 2
    data, noise = (
        jg.Observations(days, {"infection": cases.round()}),
        jg.noise.NegativeBinomial(99, 0.5),
    )
    fit = jg.calibrate(model, START, data, fit=["beta", "initial.I", "dispersion"], noise=noise)
    with pytest.warns(UserWarning, match="cannot identify dispersion"):
        draws = fit.draws(20)
    limits = jg.solve(fit.model, fit.start, days, vary=draws)
    own = fit.model.with_params(beta=jg.Schedule([0, 12], draws["beta"][3]))
    ill = np.array([0.75, 0.25]) * draws["initial.I"][3]
    start = jg.Densities({"S": [4030, 3010] - ill, "I": ill})
    np.testing.assert_allclose(limits.totals["I"][3], jg.solve(own, start, days).totals["I"], 1e-3)


@pytest.mark.parametrize(
    "vary, message",
    [
        ({"betta": [1, 2]}, "beta"),
        ({"beta[2]": [1, 2]}, "with such a value"),
        ({"beta.times[1]": [-3, 2]}, "increasing"),
        ({"beta[0]": [1, 2, 3]}, "each of the 2 replicas"),
        ({"initial.I": [1, 10**6]}, "at most"),
        ({"mood.correlation": [0, 1]}, "one walk for all"),
        ({"mu": [0, 1], "mu.I": [0, 1]}, "not both"),
        ({"beta[0]": scipy.stats.gamma}, "frozen"),
    ],
)
def test_a_slip_in_vary_is_named_before_anything_runs(vary, message, compilations):
    model, start = built()
    with compilations() as seen, pytest.raises((ValueError, TypeError), match=message):
        jg.simulate(model, start, TS, replicas=2, seed=0, vary=vary)
    assert not seen
