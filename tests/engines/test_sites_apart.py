"""`Exact` on sites that never act on each other, each of which then has a clock of its own."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from reference import assert_mean, master_equation, sir_events

import jaxgrid as jg

HERDS = 19
APART = jg.Network(scipy.sparse.csr_array((HERDS, HERDS)))
BETA = np.linspace(0.2, 1.1, HERDS)
MODEL = jg.sir(APART, BETA, 0.25)
START = jg.Counts({"S": 4, "I": 1})
TS = [0.0, 0.5, 3.0, 3.01, 9.0, 40.0]


def run(ts=TS, model=MODEL, **options):
    options = {"replicas": 40, "seed": 0, "method": jg.Exact()} | options
    return jg.simulate(model, START, ts, **options)


@pytest.mark.runs("kernel apart")
def test_each_herd_follows_the_master_equation_and_no_other_herd():
    runs = run(replicas=4000, keep_fields=True)
    recovered = runs.fields["R"][:, TS.index(9.0)]
    for herd in (0, 9, HERDS - 1):
        events = sir_events(BETA[herd], 0.25)
        law = master_equation([[4], [1], [0]], events, np.zeros((1, 1)), [0, 0, 0], 9.0)
        chances = np.bincount([state[2] for state in law], list(law.values()))
        seen = np.bincount(recovered[:, herd], minlength=6)
        assert scipy.stats.chisquare(seen, 4000 * chances).pvalue > 1e-3
        assert_mean(recovered[:, herd], chances @ np.arange(6))
    correlations = np.corrcoef(recovered.T)[np.triu_indices(HERDS, 1)]
    assert np.abs(correlations).max() < 4.5 / np.sqrt(4000)


def test_a_replica_depends_on_no_lanes_outputs_or_kept_fields():
    whole = run(keep_fields=True)
    summarised = run()
    one_by_one = run(batch_size=1)
    for key in whole.totals:
        for other in (summarised, one_by_one):
            np.testing.assert_array_equal(other.totals[key], whole.totals[key])
            np.testing.assert_allclose(other.mean[key], whole.fields[key].mean(0), atol=1e-6)
            np.testing.assert_allclose(other.var[key], whole.fields[key].var(0, ddof=1), atol=1e-5)
    np.testing.assert_array_equal(run([9.0]).totals["R"][:, 0], whole.totals["R"][:, 4])
    key = jax.random.fold_in(jax.random.key(0), 7)
    alone = jg.sample(MODEL, START, TS, key, method=jg.Exact())
    np.testing.assert_array_equal(alone.fields["R"], whole.fields["R"][7])


@pytest.mark.slow
@pytest.mark.runs("kernel apart")
def test_the_herds_go_on_after_a_change_of_rates():
    model = jg.sir(APART, 0.0, jg.Schedule([0, 2], [0.1, 0.5]))
    runs = run([3.0], model, replicas=2000)
    assert_mean(runs.totals["I"][:, 0], HERDS * np.exp(-0.2 - 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("replicas", [1, 40])
def test_a_formula_that_gives_no_rate_in_one_herd_is_named(replicas):
    events = {"loss": jg.Transition("S", None, "limit - R")}
    limits = np.where(np.arange(HERDS) == 17, 1e-3, 9.0)
    model = jg.sir(APART, 0.0, 500.0).extend(transitions=events, params={"limit": limits})
    with pytest.raises(jg.SimulationError, match="loss"):
        run(model=model, replicas=replicas)
