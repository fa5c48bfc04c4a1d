"""Outputs: formulas of counts and tallies that are keys of every result."""

import jax
import numpy as np
import pytest

import jaxgrid as jg

TS = np.arange(5.0, 41, 5)
OUTPUTS = {
    "ever": "I + R",
    "moves": "infection + recovery",
    "admitted": "severe * infection",
    "prevalence": "total(I) / total(S + ever)",
    "mixed": "I + recovery",
    "fatality": "recovery / max(infection, 1)",
}
TOWNS = jg.Network([[0, 1], [1, 0]], names=["a", "b"])
MODEL = jg.sir(TOWNS, 0.5, 0.25, mu=0.05).extend(params={"severe": 0.1}, outputs=OUTPUTS)
START = jg.Counts({"S": [20_000, 10_000], "I": [100, 0]})


def check(result):
    totals = result.totals
    np.testing.assert_allclose(totals["ever"], totals["I"] + totals["R"], rtol=1e-5)
    np.testing.assert_allclose(totals["admitted"], 0.1 * totals["infection"], rtol=1e-5)
    np.testing.assert_allclose(totals["prevalence"], totals["I"] / 30_100, rtol=1e-5)
    assert "prevalence" not in result.fields and "moves" in result.fields
    dataset = result.to_xarray()
    assert "prevalence_total" in dataset and "prevalence" not in dataset
    assert list(result.to_dataframe())[-6:] == list(OUTPUTS)


@pytest.mark.slow
def test_outputs_are_keys_of_the_limit_with_derivatives():
    check(jg.solve(MODEL, START, TS))

    def admitted(severe):
        return jg.solve(MODEL.with_params(severe=severe), START, TS).totals["admitted"][-1]

    assert jax.jacfwd(admitted)(0.1) == pytest.approx(float(admitted(0.1)) / 0.1, rel=1e-4)


@pytest.mark.slow
def test_outputs_are_keys_of_ensembles_and_their_stores(tmp_path):
    options = {"replicas": 8, "seed": 0, "method": jg.Euler(1.0), "keep_fields": True}
    jg.simulate(MODEL, START, TS, store=tmp_path / "runs", **options)
    runs = jg.load(tmp_path / "runs")
    check(runs)
    assert runs.totals["ever"].dtype.kind == "i" and "prevalence" not in runs.mean
    jg.write_csv(runs, tmp_path / "sites.csv", by_site=True)
    assert "admitted" in (tmp_path / "sites.csv").read_text("utf-8-sig")
    jg.plot.totals(runs, keys=["prevalence"])
    with pytest.raises(ValueError, match="no value at each site"):
        runs.arrival_time("prevalence")


@pytest.mark.slow
def test_an_output_has_a_value_in_each_group_and_follows_a_schedule():
    severe = jg.By("age", [0.0, jg.Schedule([0, 20], [0.2, 0.4])])
    model = MODEL.stratify("age", ["young", "old"]).with_params(severe=severe)
    by_age = jg.solve(model, START, TS).by("age")
    share = np.where(TS[:, None] < 20, [0, 0.2], [0, 0.4])
    np.testing.assert_allclose(by_age["admitted"], share * by_age["infection"], rtol=1e-5)
    assert "prevalence" not in by_age
    with pytest.raises(ValueError, match="constant weights"):
        jg.log_likelihood(model, START, jg.Observations(TS, {"admitted": TS}))


@pytest.mark.slow
def test_outputs_are_observed_as_events_or_as_levels():
    true = jg.solve(MODEL, START, TS).totals
    admitted = np.round(np.diff(true["admitted"], prepend=0))
    data = jg.Observations(TS, {"admitted": admitted, "ever": np.round(true["ever"])})
    fit = jg.calibrate(MODEL.with_params(beta=0.4, severe=0.3), START, data, fit=["beta", "severe"])
    assert fit.params == pytest.approx({"beta": 0.5, "severe": 0.1}, rel=0.005)
    low, high = fit.interval("severe")
    assert 0.09 < low < 0.1 < high < 0.11
    noise = jg.noise.NegativeBinomial(50)
    filtered = jg.particle_filter(MODEL, START, data, noise=noise, method=jg.Euler(0.25))
    means = filtered.mean
    np.testing.assert_allclose(means["admitted"], 0.1 * means["infection"], rtol=1e-4)
    np.testing.assert_allclose(means["prevalence"], means["I"].sum(axis=1) / 30_100, rtol=1e-4)


@pytest.mark.slow
def test_the_gaussian_limit_has_the_variance_of_an_output():
    around = jg.fluctuations(MODEL, START, TS)
    np.testing.assert_allclose(around.variance("ever"), around.variance("S"), rtol=1e-3)
    np.testing.assert_allclose(
        around.variance("prevalence") * 30_100**2, around.variance("I"), 1e-3
    )
    paths = around.sample(jax.random.key(0), 4).totals
    np.testing.assert_allclose(paths["prevalence"], paths["I"] / 30_100, rtol=1e-3)


@pytest.mark.parametrize(
    "values, message",
    [
        ({"mixed": TS}, "mixes levels, such as I, with events, such as recovery"),
        ({"fatality": TS}, "no sum of tallies"),
        ({"prevalence": np.ones((len(TS), 2))}, "made of totals"),
    ],
)
def test_an_output_that_cannot_be_observed_says_why(values, message):
    with pytest.raises(ValueError, match=message):
        jg.log_likelihood(MODEL, START, jg.Observations(TS, values))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"outputs": {"I": "S"}}, "outputs: 'I'"),
        ({"outputs": {"infection": "S"}}, "outputs: 'infection'"),
        ({"outputs": {"x": "infectoin"}}, "Did you mean 'infection'"),
        ({"outputs": {"x": "y", "y": "x"}}, "in terms of itself"),
        ({"transitions": {"x": jg.Transition("I", "R", "infection")}}, "through a Switch"),
        (
            {"transitions": {"alpha": jg.Transition("I", None, 1)}, "outputs": {"x": "alpha"}},
            "both a tally and a parameter",
        ),
    ],
)
def test_a_slip_in_an_output_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        MODEL.extend(**changes)
