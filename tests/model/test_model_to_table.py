"""A model's table has the channels that plain NumPy gives it. Nothing here compiles an engine."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from generated import Case
from generated_groups import GroupedCase
from generated_plans import PlannedCase
from laws import EPIDEMICS
from pairs import WATER, Pairs, can_be_written, implied

import jaxgrid as jg
from jaxgrid.system.features import Feature

pytestmark = pytest.mark.filterwarnings("ignore:A flat network has channels", "ignore:The birth")


def drift_and_diffusion(network, places, counts, time):
    """Σ rate × jump and Σ rate × jump², among some places of the state that hold the `counts`."""
    state = np.zeros_like(network.state)
    state[places] = counts
    rates = network.propensities(state, time)
    jumps = network.stoichiometry.toarray()[places]
    np.testing.assert_allclose(network.slope(state, time)[places], jumps @ rates, atol=1e-9)
    return jumps @ rates, (jumps * rates * ~network.is_continuous) @ jumps.T


def assert_alike(found, expected, rtol=1e-6):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol * np.abs(theirs).max() / 100)


def check_pair(features, number):
    case = Pairs(features, number)
    system = case.model().compile(t0=case.time(0))
    counts = case.first() * np.random.default_rng(number).uniform(0.5, 1.5, case.first().shape)
    counts[2] += 100
    if Feature.STAGES in features:
        counts[4] += 100
    counts[WATER] += 70 * (Feature.CONTINUOUS in features)
    # On a torus the two take a kernel's mean over a cell from other points.
    is_averaged = (
        Feature.TORUS in features and {Feature.KERNEL, Feature.SHARED_BY_DISTANCE} & features
    )

    # Before anything has changed, and after all has, with the switches then on.
    for day, switched in ((0.5, 0), (3.0, 1)):
        first = {key: [case.first()[k].reshape(system.cells.shape)] for k, key in enumerate("SIRV")}
        start = jg.Draws(first, latent={"shut": [switched], "alarm": [switched]})
        network = system.flatten(start)
        early, *late = network.index["I"].reshape(-1, *system.cells.shape)
        rows = dict(
            enumerate([network.index["S"], early, network.index["R"], network.index["V"], *late])
        )
        if Feature.CONTINUOUS in features:
            rows[WATER] = network.index["W"]
        own = np.arange(counts.size).reshape(counts.shape)[list(rows)].ravel()
        time = day if case.is_dated else case.time(day)
        found = drift_and_diffusion(network, np.ravel([*rows.values()]), counts.flat[own], time)

        drift, diffusion = case.drift_and_diffusion(day, counts)
        expected = drift[own], diffusion[np.ix_(own, own)]
        assert_alike([x / case.unit for x in found], expected, 0.03 if is_averaged else 1e-6)


FEATURES = [feature for feature in Feature if feature is not Feature.INFECTIVITY]


@pytest.mark.parametrize("feature", FEATURES, ids=lambda feature: feature.name)
def test_each_feature_beside_every_later_one(feature):
    for number, other in enumerate(FEATURES[FEATURES.index(feature) :]):
        features = implied({feature, other})
        assert can_be_written(features)
        check_pair(features, number)


def check_generated(case):
    network = case.model().compile().flatten(case.start())
    places = np.concatenate([network.index[name].ravel() for name in case.compartments])
    np.testing.assert_array_equal(network.state[places], case.first.ravel())
    counts = case.first + case.people * case.draw.uniform(0.01, 0.2, case.first.shape)
    one_at = np.eye(counts.size).reshape(*counts.shape, -1)
    for time in case.draw.uniform(0, case.horizon, 4):
        drift, diffusion = 0, 0
        for rate, leave, join in case._moves(time, counts):
            jump = (one_at[join] if join else 0) - (one_at[leave] if leave else 0)
            drift, diffusion = drift + rate * jump, diffusion + rate * np.outer(jump, jump)
        found = drift_and_diffusion(network, places, counts.ravel(), time)
        assert_alike(found, (drift, diffusion))


@pytest.mark.parametrize("kind", [Case, GroupedCase])
@pytest.mark.parametrize("formulas, shapes", [(False, range(100, 112)), (True, range(27))])
def test_every_generated_model(kind, formulas, shapes):
    for shape in shapes:
        check_generated(kind(shape, formulas=formulas))


@pytest.mark.parametrize("formulas, shapes", [(False, range(100, 112)), (True, range(27))])
def test_every_generated_model_with_stages(formulas, shapes):
    for shape in shapes:
        case = PlannedCase(shape, formulas=formulas)
        network = case.model().compile().flatten(case.start())
        state = case.people * case.draw.uniform(0.01, 0.2, network.state.shape)

        def rows_of(vector, case=case, index=network.index):
            totals = [
                vector[index[k]].reshape(-1, case.sites).sum(axis=0) for k in case.compartments
            ]
            return np.concatenate([*totals, vector[index["I"]], vector[index["catch_I"]]], None)

        time = case.draw.uniform(0, case.horizon)
        assert_alike([rows_of(network.slope(state, time))], [case._slope(time, rows_of(state))])


@pytest.mark.parametrize("name", EPIDEMICS)
@pytest.mark.parametrize("has_groups", [False, True])
def test_each_mechanism_on_a_grid_or_a_network(name, has_groups):
    epidemic = dataclasses.replace(EPIDEMICS[name], has_groups=has_groups)
    network = epidemic.run(lambda model, start: model.compile().flatten(start))
    first, rates, jumps = epidemic._equations({})
    places = np.concatenate([network.index[key].ravel() for key in "SIR"])
    expected = rates(1.3, first) @ jumps, (jumps.T * rates(1.3, first)) @ jumps
    assert_alike(drift_and_diffusion(network, places, first, 1.3), expected)


def force_on_each(model, infectious, time=0.0):
    """With 1,000 people at each site."""
    inside = model.space.inside
    start = jg.Counts({"S": (1000 - infectious) * inside, "I": infectious * inside})
    network = model.compile().flatten(start)
    infections = network.slope(network.state, time)[network.index["infection"]]
    return infections / (1000 - infectious)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_a_kernel_with_a_keyword_on_a_masked_grid(boundary):
    mask = np.ones((4, 5), bool)
    mask[1, 2] = mask[3, 0] = False
    grid = jg.Grid((4, 5), extent=(4.0, 5.0), boundary=boundary, mask=mask)
    bell = jg.Kernel(lambda r, width: jnp.exp(-((r / width) ** 2)), width=1.0, reach=1.5)
    model = jg.sir(grid, 0.5, 0.25, contact=jg.KernelContact(bell)).with_params(width=1.3)
    infectious = np.arange(20).reshape(4, 5)

    places = np.array(list(np.ndindex(4, 5)))
    gaps = np.abs(places[:, None] - places)
    gaps = np.minimum(gaps, (4, 5) - gaps) if boundary == "periodic" else gaps
    distances = np.linalg.norm(gaps, axis=-1)
    weights = np.exp(-((distances / 1.3) ** 2)) * (distances <= 1.5) * mask.ravel()
    expected = 0.5 * weights @ infectious.ravel() / weights.sum(axis=1) / 1000 * mask.ravel()
    np.testing.assert_allclose(force_on_each(model, infectious).ravel(), expected, rtol=1e-12)


def test_each_kind_of_parameter_has_its_value_at_any_time():
    towns, field = jg.Network(np.zeros((2, 2))), np.array([1.0, 3.0])
    kinds = [
        (
            jg.Schedule([1, 3], [field, 2], period=7),
            {0.5: 2, 1: field, 3: 2, 8.5: field, -6: field},
        ),
        (jg.Series([1, 3], [field, 5]), {0: field, 1.5: [2, 3.5], 3: 5, 9: 5}),
        (jg.Varying(lambda t: field * jnp.exp(-t), 3.0), {0.1: field * np.exp(-0.1)}),
        (jg.RandomWalk(field, 0.1), {4: field}),
    ]
    for beta, values in kinds:
        for time, expected in values.items():
            force = force_on_each(jg.sir(towns, beta, 0.25), np.array([10, 10]), time)
            np.testing.assert_allclose(100 * force, np.broadcast_to(expected, 2), rtol=1e-12)


def test_a_schedule_of_sparse_matrices_multiplies_from_the_left():
    first, second = np.array([[0, 2.0], [0, 0]]), np.array([[1.0, 0], [3, 0]])
    matrices = [jg.Matrix(scipy.sparse.csr_array(x)) for x in (first, second)]
    events = {"infection": jg.Transition("S", "I", "links @ I")}
    params = {"links": jg.Schedule([0, 5], matrices)}
    model = jg.Model(jg.Network(np.zeros((2, 2))), "SI", events, params)
    infectious = np.array([10, 7])
    for time, matrix in ((4.9, first), (5, second)):
        np.testing.assert_allclose(force_on_each(model, infectious, time), matrix @ infectious)


def test_two_axes_of_groups_mix_age_and_give_birth_each_in_its_own_way():
    contacts, ageing = np.array([[3.0, 1, 0], [1, 2, 1], [0, 1, 4]]), np.array([0.2, 0.1])
    beta = jg.By("risk", [0.5, jg.Schedule([0, 1], [9, 1.5])])
    model = jg.si(jg.WellMixed(), 1.0).stratify("age", list("abc"), contacts, ageing)
    model = model.stratify("risk", ["low", "high"]).with_params(beta=beta)
    model = model.extend([], {"birth": jg.Birth("S", 0.01, per="I")})
    susceptible, infectious = np.random.default_rng(0).integers(10, 100, (2, 3, 2))
    network = model.compile().flatten(jg.Counts({"S": susceptible, "I": infectious}))

    prevalence = infectious.sum(axis=1) / (susceptible + infectious).sum(axis=1)
    expected = -susceptible * np.outer(contacts @ prevalence, [0.5, 1.5])
    older = ageing[:, None] * susceptible[:-1]
    expected[:-1] -= older
    expected[1:] += older
    expected[0] += 0.01 * infectious.sum(axis=0)
    np.testing.assert_allclose(network.slope(network.state, 2.0)[network.index["S"]], expected)


def test_other_values_give_the_same_trees():
    def channels(scale):
        commuting = jg.Commuting([[0.7, 0.3], [0.1, 0.9]])
        model = jg.seir(jg.Network([[0, 1], [2, 0]]), scale, 0.5, 0.25, scale / 9, commuting)
        return model.stratify("age", ["a", "b"], scale * np.eye(2), [scale]).compile().channels

    assert channels(1.0) == channels(2.0)


def held_by(value):
    """Everything that a part of a system refers to, down to its spaces and arrays."""
    yield value
    if dataclasses.is_dataclass(value):
        value = list(vars(value).values())
    if isinstance(value, tuple | list):
        yield from itertools.chain.from_iterable(map(held_by, value))


def test_a_system_holds_nothing_that_the_user_wrote():
    features = {Feature.AGEING, Feature.STAGES, Feature.COMMUTING, Feature.CHANGING_LINKS}
    system = Pairs(implied(features | {Feature.BIRTHS, Feature.SWITCH})).model().compile()
    packages = {type(part).__module__.split(".")[:2][-1] for part in held_by(system)}
    assert packages == {"builtins", "numpy", "space", "formula", "system"}
