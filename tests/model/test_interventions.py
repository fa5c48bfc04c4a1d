"""`Transfer`, `Switch`, `RandomWalk` and `compare`."""

import jax
import numpy as np
import pytest
import scipy.stats
from reference import assert_mean

import jaxgrid as jg

slow, ONE = pytest.mark.slow, jg.WellMixed()
METHODS = [jg.TauLeap(), jg.Exact(), jg.Euler(1), jg.Exact(backend="kernel")]
each_method = pytest.mark.parametrize(
    "method", [pytest.param(m, marks=slow) for m in METHODS], ids=repr
)


def moving(params=None, **transfers):
    return jg.Model(ONE, "ABCD", {}, params or {}, transfers=transfers)


TANGLE = moving(
    first=jg.Transfer("A", "B", at=1, share=0.3),
    second=jg.Transfer("A", "C", at=1, share=0.5),
    rest=jg.Transfer("A", None, at=1, count=10**6),
    onward=jg.Transfer("B", "D", at=1),
    arrive=jg.Transfer(None, "D", at=[0, 2], count=2.5),
)


@pytest.mark.slow
@pytest.mark.runs("kernel direct")
def test_transfers_at_one_time_move_nobody_twice_and_never_too_many():
    start, ts = jg.Counts({"A": 1000, "B": 7}), [0, 0.5, 1, 2]
    totals = jg.simulate(TANGLE, start, ts, replicas=4000, seed=0, method=jg.Exact()).totals
    n = {key: values[:, 2] for key, values in totals.items()}
    assert (n["A"] == 0).all() and (n["onward"] == 7).all() and (n["B"] == n["first"]).all()
    assert (n["first"] + n["second"] + n["rest"] == 1000).all() and (
        totals["A"][:, 1] == 1000
    ).all()
    assert_mean(np.stack([n["first"], n["second"], totals["arrive"][:, 0]], 1), [300, 500, 2.5])
    np.testing.assert_allclose(
        np.cov(n["first"], n["second"]), [[210, -150], [-150, 250]], rtol=0.1
    )
    limit = jg.solve(TANGLE, start, ts).totals
    np.testing.assert_allclose(
        [limit[k][-1] for k in TANGLE.keys], [0, 300, 500, 12, 300, 500, 200, 7, 5], atol=1e-3
    )


@slow
def test_the_gaussian_limit_has_a_transfers_multinomial_noise():
    noise = jg.fluctuations(TANGLE, jg.Counts({"A": 1000}), [0.5, 1.0])
    np.testing.assert_allclose(noise.covariance("B", "second"), [0, -150], atol=0.1)
    assert noise.sample(jax.random.key(0), 4000).totals["rest"][:, 1].var() == pytest.approx(
        160, rel=0.1
    )


@slow
def test_the_limit_is_differentiable_in_the_share_and_the_count():
    model = jg.sir(ONE, 0.5, 0.25).extend(
        ["V"],
        transfers={
            "a": jg.Transfer("S", "V", at=5, share="p"),
            "b": jg.Transfer("S", "V", at=9, count="n"),
        },
        params={"p": 0.2, "n": 50.0},
    )

    def size(x):
        changed = model.with_params(p=x[0], n=x[1])
        return jg.solve(changed, jg.Counts({"S": 990, "I": 10}), [60.0]).totals["R"][0]

    x = np.array([0.2, 50.0])
    differences = [(size(x + h) - size(x - h)) / (2 * h.sum()) for h in np.diag([0.01, 5.0])]
    np.testing.assert_allclose(jax.jacfwd(size)(x), differences, rtol=0.01)


@slow
def test_a_supply_runs_out_also_across_a_restart_and_groups_age_by_the_year():
    model = moving(doses=jg.Transfer("A", "B", at=range(10), count=30, supply=100)).stratify(
        "age", list("xyz")
    )
    model = model.extend(transfers={"year": jg.Transfer("C", "C", at=[1, 4], along="age")})
    start = jg.Counts({"A": jg.By("age", [1000, 50, 0]), "C": jg.By("age", [1, 2, 4])})
    early = jg.simulate(model, start, [1.0], replicas=2, seed=0)
    assert early.by("age")["C"][0, 0].tolist() == [0, 1, 6]
    later = jg.simulate(model, early.state(1.0), [1.0, 9.0], replicas=2, seed=0, t0=1.0).by("age")
    assert later["B"][0].tolist() == [[60, 50, 0], [100, 50, 0]]
    assert later["C"][0].tolist() == [[0, 1, 6], [0, 0, 7]]


def thermostat(space=ONE):
    """Arrivals begin under 15,000 and stop over 45,000."""
    events = {"in": jg.Birth("X", "1e4 * heat"), "out": jg.Transition("X", None, "0.1")}
    return jg.Model(space, "X", events, {"heat": jg.Switch("X < 15000", "X > 45000", every=2)})


def thermostat_by_hand(x):
    heat, path = 0, []
    for day in range(41):
        heat = heat if day % 2 else 0 if x > 45000 else 1 if x < 15000 else heat
        path.append((x, heat))
        x = 1e5 * heat + (x - 1e5 * heat) * np.exp(-0.1)
    return np.array(path).T


@pytest.mark.slow
def test_a_switch_follows_its_closed_form_at_each_site_in_the_limit():
    limit = jg.solve(thermostat(jg.Grid(2)), jg.Counts({"X": [1000, 30000]}), np.arange(41.0))
    for site, first in enumerate((1000, 30000)):
        found = [limit.fields[key][:, site] for key in ("X", "heat")]
        np.testing.assert_allclose(found, thermostat_by_hand(first), rtol=1e-3)


@each_method
@pytest.mark.runs("kernel Euler", "kernel direct", "kernel leap")
def test_a_switch_follows_its_closed_form_in_the_samplers(method):
    method = jg.Euler(0.01) if isinstance(method, jg.Euler) else method
    options = {"replicas": 8, "seed": 0, "method": method}
    runs = jg.simulate(thermostat(), jg.Counts({"X": 30000}), np.arange(41.0), **options)
    x, heat = thermostat_by_hand(30000)
    assert (runs.totals["heat"] == heat).all()
    assert_mean(runs.totals["X"], x, bias=0.003)
    # From an odd day, with the heat on: it must stay on, and keep to the even days.
    rest = jg.simulate(thermostat(), runs.state(11.0), np.arange(11.0, 41), t0=11.0, **options)
    assert heat[11] and (rest.totals["heat"] == heat[11:]).all()


@slow
def test_advance_carries_switches_and_applies_a_transfer_once():
    model = thermostat().extend(transfers={"add": jg.Transfer(None, "X", at=[0, 3], count=1)})
    state, heats = jg.init(model, jg.Counts({"X": 30000}), jax.random.key(0)), []
    for day in range(3, 22, 3):
        state = jg.advance(model, state, float(day))
        heats.append(float(state.latent["heat"]))
    assert heats == thermostat_by_hand(30000)[1][3:22:3].tolist() and state.tallies["add"] == 2


@each_method
@pytest.mark.runs("kernel Euler", "kernel direct", "kernel leap")
def test_a_walks_logarithm_is_a_brownian_motion_that_the_rates_follow(method):
    model = jg.Model(ONE, "X", {"in": jg.Birth("X", "flow")}, {"flow": jg.RandomWalk(30.0, 0.2)})
    runs = jg.simulate(model, jg.Counts({}), [2.5, 9.0], replicas=4000, seed=0, method=method)
    steps = np.diff(np.log(runs.totals["flow"] / 30), prepend=0) / (0.2 * np.sqrt([2.5, 6.5]))
    assert scipy.stats.kstest(steps.ravel(), "norm").pvalue > 1e-3
    assert_mean(runs.totals["X"][:, 1], 30 * np.expm1(0.02 * 9) / 0.02, bias=0.005)
    assert jg.solve(model, jg.Counts({}), [9.0]).totals["X"][0] == pytest.approx(270, rel=1e-4)


def test_a_share_that_leaves_its_range_is_reported():
    with pytest.raises(ValueError, match="at most 1"):
        moving({"p": 1.2}, jab=jg.Transfer("A", "B", at=1, share="p"))
    with pytest.raises(jg.SimulationError, match="'jab' .* t = 3"):
        jg.solve(
            moving(jab=jg.Transfer("A", "B", at=[1, 3], share="t / 2")), jg.Counts({"A": 9}), [5.0]
        )
    with pytest.raises(ValueError, match="not both"):
        jg.Transfer("A", "B", at=1, share=0.5, count=3)


def test_other_times_and_values_compile_nothing(compilations):
    start = jg.Counts({"A": 10})
    jg.solve(moving({"p": 0.2}, jab=jg.Transfer("A", "B", at=1, share="p")), start, [5.0])
    with compilations() as seen:
        limit = jg.solve(
            moving({"p": 0.5}, jab=jg.Transfer("A", "B", at=[2, 3], share="p")), start, [5.0]
        )
    assert not seen and limit.fields["B"][0] == 7.5


@slow
@pytest.mark.parametrize("method", METHODS[:2], ids=repr)
def test_scenarios_are_identical_until_they_first_differ(method, tmp_path):
    sir, ts = jg.sir(ONE, 0.5, 0.25), np.arange(1.0, 31)
    jabs = {"jab": jg.Transition("S", "V", "v")}
    models = {
        "none": sir,
        "idle": sir.with_params(beta=jg.Schedule([0, 0.5], [0.5, 0.5])),
        "a/faster": sir.with_params(beta=jg.Schedule([0, 10.3], [0.5, 1.5])),
        "jabs": sir.extend(["V"], jabs, params={"v": jg.Schedule([0, 10.7], [0, 0.02])}),
    }
    start, options = jg.Counts({"S": 9990, "I": 10}), {"replicas": 500, "seed": 0, "method": method}
    study = jg.compare(models, start, ts, store=tmp_path / "s", **options)
    assert not study.difference("idle", "I").any()
    for name in ("a/faster", "jabs"):
        assert not study.difference(name, "I")[:, :10].any() and study.difference(name, "I").any()
    alone = jg.simulate(models["jabs"], start, ts, **options | {"seed": 1})
    assert scipy.stats.ks_2samp(alone.final_size(), study["jabs"].final_size()).pvalue > 1e-3
    averted = -study.difference("jabs", "infection")[:, -1]
    row = jg.load(tmp_path / "s").summary().loc["jabs", "infections"]
    interval = scipy.stats.ttest_1samp(averted, 0).confidence_interval()
    np.testing.assert_allclose(row[["averted", "from", "to"]], [averted.mean(), *interval])
    assert study.to_xarray()["V_total"].shape == (4, 500, 30)
    with pytest.raises(ValueError, match="other scenarios"):
        jg.compare({"none": sir}, start, ts, store=tmp_path / "s", **options)


@slow
@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_pairing_cuts_the_variance_of_a_difference_fivefold(factor):
    sir, ill = jg.sir(jg.Grid((6, 6)), 0.5, 0.25, 0.002), 10 * np.eye(1, 36).reshape(6, 6)
    models = {"a": sir, "b": sir.with_params(beta=jg.Schedule([0, 20], [0.5, 0.5 * factor]))}
    study = jg.compare(models, jg.Counts({"S": 100 - ill, "I": ill}), [60.0], replicas=600, seed=0)
    independent = sum(runs.totals["R"].var() for runs in study.values())
    assert independent > 5 * study.difference("b", "R").var()
