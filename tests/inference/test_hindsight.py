"""Smoothing against the forward-backward algorithm; residuals, counterfactuals and comparisons."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxgrid as jg

slow = pytest.mark.slow
PEOPLE, TS, NOISE = 30, np.arange(1.0, 151), jg.noise.Binomial(0.3)
SIS = jg.sis(jg.WellMixed(), beta=0.4, alpha=0.25).extend(
    transitions={"imported": jg.Transition("S", "I", "0.01")}
)
START = jg.Counts({"S": PEOPLE - 5, "I": 5})


def reports(seed=0):
    runs = jg.simulate(SIS, START, TS, replicas=1, seed=seed, method=jg.Exact())
    return jg.Observations(
        TS, {"I": np.random.default_rng(seed).binomial(runs.totals["I"][0], 0.3)}
    )


def forward_backward(seen):
    """The law of I at each time, given all the reports."""
    ill = np.arange(PEOPLE + 1)
    rates = np.diag(((0.4 * ill / PEOPLE + 0.01) * (PEOPLE - ill))[:-1], 1)
    rates += np.diag(0.25 * ill[1:], -1)
    step = scipy.linalg.expm(rates - np.diag(rates.sum(axis=1)))
    chances = scipy.stats.binom.pmf(seen[:, None], ill, 0.3)
    forward, backward = [ill == 5], [np.ones(PEOPLE + 1)]
    for early, late in zip(chances, chances[::-1]):
        forward.append(forward[-1] @ step * early / forward[-1].sum())
        backward.append(step @ (late * backward[-1]) / backward[-1].sum())
    law = np.array(forward[1:]) * np.array(backward[-2::-1])
    return law / law.sum(axis=1, keepdims=True)


@pytest.fixture(scope="module")
def filtered():
    return jg.particle_filter(SIS, START, reports(), noise=NOISE, particles=500, method=jg.Exact())


@slow
def test_smoothing_matches_the_forward_backward_algorithm(filtered):
    law, ill = forward_backward(reports().values["I"]), np.arange(PEOPLE + 1)
    mean = law @ ill
    spread = np.sqrt(law @ ill**2 - mean**2)
    smoothed = jg.smooth(filtered, paths=2000)
    totals = smoothed.totals
    assert abs((totals["I"].mean(axis=0) - mean) / spread).max() < 0.2
    assert totals["I"].std(axis=0) == pytest.approx(spread, rel=0.1)
    assert (totals["I"] == 5 + totals["infection"] + totals["imported"] - totals["recovery"]).all()
    assert (totals["S"] + totals["I"] == PEOPLE).all()
    assert smoothed.distinct.min() > 200


@slow
def test_residuals_of_the_right_model_are_standard_normal(filtered):
    table = filtered.residuals()
    assert scipy.stats.kstest(table.residual, "norm").pvalue > 0.01
    assert abs(table.residual.autocorr()) < 0.2 and not table.misfits
    assert table.plot().get_title() == "I"


@pytest.mark.parametrize(
    "noise",
    [
        jg.noise.Poisson(0.5),
        jg.noise.NegativeBinomial(3, 0.5),
        jg.noise.Binomial(0.5),
        jg.noise.RoundedNormal(0.5, 0.2),
        jg.noise.Survey(20, 0.01, 0.9),
    ],
)
def test_each_noise_knows_the_law_of_its_own_draws(noise):
    true = np.full(40_000, 0.3 if noise.is_of_a_share else 12.0)
    draws = noise.report(np.random.default_rng(0), true, true)
    for y in (0.0, 3.0, 7.0):
        right = np.mean(draws <= y)
        assert noise.chance_up_to(np.array(y), true[0], true[0]) == pytest.approx(right, abs=0.01)


@slow
def test_the_generating_model_wins(filtered):
    slower = SIS.with_params(beta=0.2)
    wrong = jg.particle_filter(
        slower, START, reports(), noise=NOISE, particles=500, method=jg.Exact()
    )
    table = jg.compare_fits({"slower": wrong, "right": filtered})
    assert list(table.index) == ["right", "slower"]
    assert table["difference"]["slower"] < -2 * table["standard error"]["slower"] < 0
    assert table["log score"]["right"] == pytest.approx(filtered.log_likelihood, abs=2)


DRIFTING = jg.sir(jg.WellMixed(), jg.RandomWalk(0.4, 0.05), 0.25).extend(
    transitions={"infection": jg.Infection("S", "I", "I", "beta * open")}, params={"open": 1.0}
)
TOWN, WEEKS = jg.Counts({"S": 19_900, "I": 100}), np.arange(2.0, 41, 2)
REPORTING = jg.noise.Poisson(0.3)


def outbreak(model, seed):
    runs = jg.simulate(model, TOWN, WEEKS, replicas=1, seed=seed)
    cases = np.diff(runs.totals["infection"][0], prepend=0)
    return runs, jg.Observations(
        WEEKS, {"infection": np.random.default_rng(seed).poisson(0.3 * cases)}
    )


@slow
def test_no_change_makes_no_difference_and_the_walks_are_replayed():
    _, data = outbreak(DRIFTING, 0)
    smoothed = jg.smooth(jg.particle_filter(DRIFTING, TOWN, data, noise=REPORTING), paths=64)
    same = jg.counterfactual(smoothed, DRIFTING, since=10)
    assert not same.difference("counterfactual", "infection").any()
    since_then = smoothed.totals["infection"][:, -1] - smoothed.totals["infection"][:, 4]
    assert same["factual"].totals["infection"][:, -1] == pytest.approx(since_then, rel=0.25)
    right = np.median(smoothed.totals["beta"] * smoothed.totals["S"], axis=0) / 20_000 / 0.25
    assert smoothed.reproduction_number([0.5])[0] == pytest.approx(right, rel=0.02)
    with pytest.raises(ValueError, match="before the last"):
        jg.counterfactual(smoothed, DRIFTING, since=smoothed.ts[-1])
    for since in (0, 1, 11):
        between = jg.counterfactual(smoothed, DRIFTING, since=since)
        assert between.ts[0] == since and not between.difference("counterfactual", "I").any()
        left = between["factual"].totals["S"][:, -1].mean()
        assert left == pytest.approx(smoothed.totals["S"][:, -1].mean(), rel=0.1)


@slow
def test_r_by_site_and_histories_by_block():
    space = jg.Network(np.zeros((2, 2)), names=["Mainland", "Island"])
    model = jg.sir(space, beta=[0.2, 0.35], alpha=0.25)
    start, weeks = jg.Counts({"S": [3 * 10**7 + 1, 10**5], "I": [50_000, 10]}), [7.0, 14.0]
    new = np.diff(jg.solve(model, start, weeks).fields["infection"], axis=0, prepend=0).round()
    data, noise = jg.Observations(weeks, {"infection": new}), jg.noise.NegativeBinomial(20)
    filtered = jg.particle_filter(model, start, data, noise=noise, blocks="sites", particles=200)
    smoothed = jg.smooth(filtered, paths=20, filters=4)
    for result in (filtered, smoothed):
        assert result.reproduction_number([0.5], "site")[0, -1] == pytest.approx([0.8, 1.4], 0.01)
        assert result.reproduction_number([0.5], "total")[0, -1] == pytest.approx(0.8, 0.01)
    assert filtered.reproduction_number([0.5])[0, -1] == pytest.approx(1.4, 0.01)
    fields = smoothed.fields
    assert (fields["S"] + fields["infection"] == [3 * 10**7 + 1, 10**5]).all()


@slow
def test_r_says_when_long_steps_make_the_filtered_epidemic_another(recwarn):
    """A stay of half a week takes 1 / (1 - 1/e) steps of that length, so R is 58% larger."""
    model, start = (
        jg.sir(jg.WellMixed(), jg.RandomWalk(1.8, 1e-3), 2.0),
        jg.Counts({"S": 9e7, "I": 1e4}),
    )
    data, noise = jg.Observations([1, 2], {"I": [1e4, 1e4]}), jg.noise.NegativeBinomial(1)

    def filtered(dt):
        return jg.particle_filter(
            model, start, data, noise=noise, method=jg.Euler(dt), particles=64
        )

    fine, coarse = filtered(0.05), filtered(0.5)
    assert fine.reproduction_number([0.5]) == pytest.approx(0.9, rel=0.01) and not recwarn
    assert coarse.mean["I"][1] > coarse.mean["I"][0]  # it grows, though R is under 1
    for result in (coarse, jg.smooth(coarse, paths=8, filters=2)):
        with pytest.warns(UserWarning, match="steps of 0.5 lengthen .* by up to 58%"):
            result.reproduction_number()


@slow
def test_a_saved_filter_updates_as_the_first_would(tmp_path):
    _, data = outbreak(DRIFTING, 0)
    noise = jg.noise.Poisson(0.3, delay=scipy.stats.expon(scale=0.3))
    first = jg.particle_filter(DRIFTING, TOWN, data.until(10), noise=noise).update(data.until(20))
    first.save(tmp_path / "state")
    again = jg.load(tmp_path / "state")
    assert again.log_likelihood == first.log_likelihood
    assert (
        again.update(data.until(30)).log_likelihood == first.update(data.until(30)).log_likelihood
    )
    assert len(again.residuals()) == 10


@pytest.mark.slow
def test_r_by_site_on_a_large_sparse_network_with_migration():
    """Where all sites are alike, one infection causes β / α more, wherever it goes."""
    ring = np.roll(np.eye(140), 1, axis=1)
    model, start = jg.sir(jg.Network(ring), 0.5, 0.25, mu=0.1), jg.Counts({"S": 10**7, "I": 10})
    data = jg.Observations([1.0], {"I": [1800]})
    filtered = jg.particle_filter(model, start, data, noise=jg.noise.Poisson(), particles=16)
    np.testing.assert_allclose(filtered.reproduction_number([0.5], by="site"), 2, rtol=2e-3)


@slow
@pytest.mark.parametrize("since", [0, 3, 10.5])
def test_a_counterfactual_begins_between_two_reports(since):
    """Cases come at 100 a day, and stop at `since`."""
    model = jg.Model(jg.WellMixed(), "X", {"case": jg.Birth("X", "r")}, {"r": 100.0})
    data = jg.Observations([7, 14], {"case": [700, 700]})
    filtered = jg.particle_filter(model, jg.Counts({}), data, noise=jg.noise.Poisson())
    study = jg.counterfactual(jg.smooth(filtered, paths=200), model.with_params(r=0), since=since)
    assert study["counterfactual"].totals["X"][:, -1].mean() == pytest.approx(100 * since, abs=10)
    assert study["factual"].totals["X"][:, -1].mean() == pytest.approx(1400, abs=12)
