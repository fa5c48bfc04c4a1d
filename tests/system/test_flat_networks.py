"""What a user does with `flatten`: SciPy's solvers, the master equation, and mistakes."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg
from reference import chi_square, generator

import jaxgrid as jg

TOWNS = jg.Network([[0, 1], [0.5, 0]], names=["Aton", "Bee"])
SIR = jg.sir(jg.WellMixed(), 0.5, 0.25)
START = jg.Counts({"S": 990, "I": 10})


def with_everything():
    """Commuting, migration, stages, groups and ageing."""
    events = {
        "infection": jg.Infection("S", "I", "I", "beta", jg.Commuting([[0.7, 0.3], [0.1, 0.9]])),
        "recovery": jg.Transition("I", "R", 0.4, stages=2),
        "death": jg.Transition("I", None, 0.05),
    }
    model = jg.Model(TOWNS, "SIR", events, {"beta": jg.Schedule([0, 9], [1, 0.6])}, {"I": 0.3})
    return model.stratify("age", ["young", "old"], [[0.7, 0.3], [0.3, 0.7]], [0.1])


def field_of(network, states, key, shape):
    """With a first axis of states, and any stages added up."""
    return states[:, network.index[key]].reshape(len(states), -1, *shape).sum(axis=1)


def test_scipy_gets_the_limit_of_solve_and_nothing_compiles_for_it(compilations):
    model, ts = with_everything(), [5.0, 20.0]
    start = jg.Counts({"S": {"Aton": 4000, "Bee": 900}, "I": [[20, 0], [0, 0]]})
    with compilations() as seen:
        network = model.compile().flatten(start)
        path = scipy.integrate.solve_ivp(
            lambda t, state: network.slope(state, t), (0, 20), network.state, t_eval=ts, rtol=1e-8
        )
    assert not seen
    assert network.index["I"].shape == (2, 2, 2) and network.index["death"].shape == (2, 2)
    for key, field in jg.solve(model, start, ts).fields.items():
        np.testing.assert_allclose(field_of(network, path.y.T, key, (2, 2)), field, rtol=3e-4)


def master_equation_of(network, time):
    """Every state that can be reached, as rows, and the chance of each at a time."""
    is_person = np.isin(
        np.arange(len(network.state)), np.hstack([network.index[k].ravel() for k in "SIR"])
    )
    jumps = network.stoichiometry.toarray().T * is_person
    states, links = [tuple(network.state)], []
    numbers = {states[0]: 0}
    for number, state in enumerate(states):
        rates = network.propensities(state, 0.0)
        for channel in np.flatnonzero(rates):
            after = tuple(state + jumps[channel])
            if after not in numbers:
                numbers[after] = len(states)
                states.append(after)
            links.append((rates[channel], number, numbers[after]))
    rates, origins, destinations = zip(*links)
    matrix = scipy.sparse.csr_array((rates, (origins, destinations)), (len(states),) * 2)
    first = np.eye(1, len(states))[0]
    return np.array(states), scipy.sparse.linalg.expm_multiply(generator(matrix) * time, first)


@pytest.mark.runs("kernel direct")
def test_the_master_equation_gets_the_law_of_the_sampler():
    model = with_everything()
    start = jg.Counts({"S": [[1, 0], [0, 1]], "I": [[1, 0], [0, 0]]})
    network = model.compile().flatten(start)
    states, chances = master_equation_of(network, 2.0)
    fields = [field_of(network, states, key, (4,)) for key in "SIR"]
    law = {}
    for state, chance in zip(map(tuple, np.hstack(fields)), chances):
        law[state] = law.get(state, 0) + chance
    options = {"replicas": 50_000, "seed": 0, "method": jg.Exact(), "keep_fields": True}
    assert chi_square(jg.simulate(model, start, [2.0], **options), law) > 1e-3


def test_a_run_that_goes_on_keeps_its_stages_and_its_mean_population():
    events = {"recovery": jg.Transition("I", "R", 1.0, stages=3)}
    model = jg.Model(jg.WellMixed(), "IR", events, {})
    runs = jg.simulate(model, jg.Counts({"I": 10**6}), [0.5], replicas=2, seed=0, keep_fields=True)
    network = model.compile().flatten(runs.state(0.5))
    poisson = np.exp(-1.5) * np.array([1, 1.5, 1.5**2 / 2])
    np.testing.assert_allclose(network.state[network.index["I"]], 10**6 * poisson, rtol=0.02)


def test_densities_give_their_expected_counts():
    start = jg.Densities({"S": lambda x: x, "I": 0.001}, per_site=100)
    network = jg.sir(jg.Grid(2), 0.5, 0.25).compile().flatten(start)
    np.testing.assert_allclose(network.state[network.index["S"]], [25, 75], rtol=1e-6)
    np.testing.assert_allclose(network.state[network.index["I"]], 0.1)


def test_what_is_no_channel_is_named():
    noisy = {"recovery": jg.Transition("I", "R", "alpha * (1 + alarm)", noise=0.1)}
    jab = {"jab": jg.Transfer("S", "R", at=3, share=0.5)}
    model = SIR.extend([], noisy, jab, {"alarm": jg.Switch("I > 5", "0")})
    said = "leaves out the transfer 'jab', any change in 'alarm', the noise of 'recovery'"
    with pytest.warns(UserWarning, match=said):
        assert "jab" in model.compile().flatten(START).index


def test_a_rate_that_is_broken_is_named_unless_nobody_is_exposed_to_it():
    model = SIR.extend([], {"waning": jg.Transition("R", "S", "log(5 - t)")})
    network = model.compile().flatten(START)
    assert network.propensities(network.state, 9.0)[-1] == 0
    with pytest.raises(ValueError, match="The rate of 'waning' is negative or no number at t = 9"):
        network.propensities(network.state + 1, 9.0)


def test_mistakes_are_refused():
    dated = SIR.with_params(beta=jg.Schedule(["2020-03-01", "2020-03-23"], [0.5, 0.2]))
    by_age = jg.varying_infectivity(jg.WellMixed(), 0.5, jg.Infectivity.constant(4.0))
    network = dated.compile(t0="2020-03-01").flatten(START)
    assert network.propensities(network.state, 22)[0] == pytest.approx(0.2 * 9.9)
    for mistake, error, said in [
        (lambda: dated.compile().flatten(START), ValueError, "date"),
        (lambda: by_age.compile().flatten(START), ValueError, "makes no reaction network"),
        (lambda: jax.jit(lambda x: SIR.compile().flatten(x))(START), TypeError, "traced"),
        (lambda: SIR.compile().flatten({"S": 5}), TypeError, "start must be a jg.Counts"),
        (lambda: SIR.compile().flatten(jg.Counts({"X": 5})), ValueError, "'X' is not one of"),
        (lambda: network.slope([1, 2], 0), ValueError, r"state must have shape \(5,\)"),
        (lambda: network.slope(network.state * np.nan, 0), ValueError, "state must be finite"),
        (lambda: network.slope(network.state, -1), ValueError, "beta begins at 0"),
    ]:
        with pytest.raises(error, match=said):
            mistake()
