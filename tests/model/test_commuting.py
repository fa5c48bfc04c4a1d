import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from generated import HORIZON, Case
from reference import chi_square

import jaxgrid as jg

slow = pytest.mark.slow
PEOPLE = np.array([200_000, 3_000, 40_000, 0])
SHARES = np.array([[0.95, 0, 0.03, 0.02], [0.5, 0.3, 0.1, 0.1], [0.25, 0.05, 0.7, 0], [0, 0, 0, 1]])
TOWNS = jg.Network(np.zeros((4, 4)), ["City", "01901", "Aton", "Works"])
MODEL = jg.sir(TOWNS, beta=0.5, alpha=0.25, contact=jg.Commuting(SHARES))
START = jg.Counts({"S": PEOPLE - [0, 30, 0, 0], "I": [0, 30, 0, 0]})
# Kermack and McKendrick's final size for R0 = 2.
ATTACK = scipy.optimize.brentq(lambda z: 1 - z - np.exp(-2 * z), 0.1, 1)


@pytest.mark.slow
def test_every_town_has_the_attack_rate_and_the_r0_of_one_well_mixed():
    # The first cases add 0.2% to their own small town.
    recovered = jg.solve(MODEL, START, [300.0]).fields["R"][0]
    np.testing.assert_allclose(recovered[:3] / PEOPLE[:3], ATTACK, rtol=0.005)
    survivors = jg.theory.final_survivors(MODEL, START)
    np.testing.assert_allclose(1 - survivors[:3], ATTACK, rtol=0.005)
    assert jg.theory.reproduction_number(MODEL, START) == pytest.approx(2, rel=1e-4)


@slow
@pytest.mark.parametrize("method", [jg.TauLeap(), jg.Euler(0.02), jg.Exact()], ids=repr)
def test_the_samplers_give_that_attack_rate(method):
    runs = jg.simulate(MODEL, START, [300.0], replicas=32, seed=0, method=method)
    np.testing.assert_allclose(runs.mean["R"][0, :3] / PEOPLE[:3], ATTACK, rtol=0.012)


@slow
@pytest.mark.parametrize("shape, formulas", [(106, False), (107, False), (4, True)])
def test_generated_models_with_commuters_match_scipy(shape, formulas):
    case, ts = Case(shape, formulas=formulas, commuting=True), np.linspace(0, HORIZON, 13)
    model, start, true = case.model(), case.start(), case.limit(ts)
    assert case.error(jg.solve(model, start, ts).totals, true) < 0.001
    runs = jg.simulate(model, start, ts, replicas=24, seed=0)
    assert case.error({c: x.mean(axis=0) for c, x in runs.totals.items()}, true) < 0.015


@pytest.mark.slow
@pytest.mark.runs("kernel direct")
def test_exact_with_commuters_has_the_law_of_the_master_equation():
    case = Case(101, people=2, small=True, commuting=True)
    options = {"replicas": 30_000, "seed": 0, "method": jg.Exact(), "keep_fields": True}
    runs = jg.simulate(case.model(), case.start(), [2.0], **options)
    assert chi_square(runs, case.law(2.0), case.compartments) > 1e-3


@slow
def test_ten_thousand_sites_need_no_dense_matrix():
    sites = np.arange(10_000)
    flows = pd.DataFrame({"from": sites, "to": (sites + 1) % len(sites), "n": 300})
    tracemalloc.start()
    rule = jg.Commuting.from_flows(flows, np.full(len(sites), 1000))
    model = jg.sir(jg.Network(scipy.sparse.eye_array(len(sites))), 0.5, 0.25, contact=rule)
    limit = jg.solve(model, jg.Counts({"S": 10**6, "I": 1}), [300.0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(sites) ** 2  # a byte an entry
    np.testing.assert_allclose(limit.fields["R"][0] / 10**6, ATTACK, rtol=0.001)


def test_flows_in_any_form_and_order_give_one_model():
    towns = jg.Network(np.zeros((3, 3)), ["City", "01901", "Aton"])
    people = pd.Series({"aton": 900, "City": 6000, 1901: 300})
    rows = [("01901", "City", "150"), ("City", "Aton", "1,200"), ("Aton", "Aton", "400")]
    square = pd.DataFrame([[150, 0, 0], [0, 1200, 0], [0, 400, 0]], [1901, "City", "Aton"])
    square.columns = ["City", "Aton", "01901"]
    rules = [
        jg.Commuting.from_flows(pd.DataFrame(rows, columns=["Home", "Work", "n"]), people, 0.5),
        jg.Commuting.from_flows(
            pd.DataFrame(rows, columns=["a", "b", "n"]), people, 0.5, source="a", target="b"
        ),
        jg.Commuting.from_flows(square, people, 0.5),
        jg.Commuting.from_flows([[0, 0, 1200], [150, 0, 0], [0, 0, 400]], [6000, 300, 900], 0.5),
    ]
    shares = np.array([[0.9, 0, 0.1], [0.25, 0.75, 0], [0, 0, 1]])
    ill, everyone = np.array([10.0, 20, 70]), np.array([6000.0, 300, 900])
    for rule in rules:
        force = rule.laid_on(towns).force(ill, everyone, 1.0, {})
        np.testing.assert_allclose(force, shares @ (ill @ shares / (everyone @ shares)), rtol=1e-5)


FLOWS = pd.DataFrame({"home": ["a"], "work": ["b"], "n": [50]})


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: jg.Commuting([[0, 0.2], [0.1, 0]]), "row 0 sums to 0.2"),
        (lambda: jg.Commuting({"a": {"a": 1}, "b": {"a": 400}}), "row 'b' sums to 400"),
        (lambda: jg.Commuting([[1.5, -0.5], [0, 1]]), r"shares\[0, 1\]"),
        (lambda: jg.sir(TOWNS, 1, 1, contact=jg.Commuting(np.eye(2))), "for 2 sites"),
        (lambda: jg.Commuting.from_flows(FLOWS, {"a": 40, "b": 9}), "50 commute from site 'a'"),
        (lambda: jg.Commuting.from_flows(FLOWS, {"a": 90, "c": 9}), "'b'"),
        (lambda: jg.Commuting.from_flows(FLOWS, [90, 9]), "must name its sites"),
        (lambda: jg.Commuting.from_flows(FLOWS, {"a": 90, "b": 9}, away=8), "from 0 to 1"),
        (lambda: jg.Commuting.from_flows(FLOWS.assign(km=3), {"a": 90, "b": 9}), "pass count="),
    ],
)
def test_bad_shares_and_flows_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@slow
def test_links_that_nothing_uses_get_a_warning():
    roads, start = jg.Network([[0, 1], [1, 0]]), jg.Counts({"S": 100, "I": [1, 0]})
    apart = jg.sir(roads, 0.5, 0.25)
    with pytest.warns(UserWarning, match="Nothing uses the network's links"):
        assert jg.solve(apart, start, [50.0]).fields["R"][0, 1] == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jg.solve(apart.with_params(mu=0.1), start, [50.0])
        with pytest.raises(UserWarning, match="Nothing uses"):
            jg.simulate(apart, start, [1.0], replicas=2, seed=0, vary={"beta": [0.4, 0.5]})
        jg.simulate(apart, start, [1.0], replicas=2, seed=0, vary={"mu": [0, 0.1]})
