"""The table of pairs: in every engine, any two features are right together, or are refused.

A model with 18 features holds 153 pairs, so some twenty models cover all that are served.
"""

import itertools
import pathlib

import numpy as np
import pytest
import scipy.stats
from pairs import Pairs, can_be_written, covering, implied
from programs import PROGRAMS

import jaxgrid as jg
from jaxgrid.system.engines import (
    DRIFTING,
    ENGINES,
    KERNEL,
    WITHIN_A_SITE,
    Engine,
    table_of_engines,
)
from jaxgrid.system.features import Feature, features_of

METHODS = {
    "TauLeap": lambda case, backend: jg.TauLeap(backend=backend),
    "Euler": lambda case, backend: jg.Euler(0.01 / case.unit, backend),
    "Exact": lambda case, backend: jg.Exact(backend=backend),
    KERNEL.name: lambda case, backend: jg.TauLeap(backend="kernel"),
    'backend="warp"': lambda case, backend: jg.TauLeap(backend="warp"),
}
PAIRS = [implied(pair) for pair in itertools.combinations(Feature, 2)]
REPLICAS = 300


def call(name, case, seen=3000.0, backend="auto"):
    if name in METHODS:
        method = METHODS[name](case, backend)
        return case.run(jg.simulate, case.ts, replicas=REPLICAS, seed=0, method=method)
    if name == "particle_filter":
        data = jg.Observations(case.ts, {"S": [np.nan, seen]})
        return case.run(jg.particle_filter, data, noise=jg.noise.Poisson(), particles=1000)
    if name == "solve":
        return case.run(jg.solve, case.ts, backend=backend)
    return case.run(getattr(jg, name), case.ts)


def stacked(fields, like, compartments):
    return np.stack([np.reshape(fields[c], like[:, 0].shape) for c in compartments], axis=1)


def check_outputs(name, result):
    if name == "fluctuations":
        np.testing.assert_allclose(result.variance("half"), result.variance("S") / 4, rtol=1e-3)
    elif name == "particle_filter":
        np.testing.assert_allclose(result.mean["half"], result.mean["S"] / 2, rtol=1e-4)
    else:
        np.testing.assert_allclose(result.totals["half"], result.totals["S"] / 2, rtol=1e-5)
        np.testing.assert_allclose(result.totals["ill"], result.totals["I"], rtol=1e-5)


def check(name, features, number, backend="auto"):
    has_positions = name == "Exact" and Feature.TORUS in features
    case = Pairs(features, number, fine=8 if has_positions else 1)
    compartments = case.model().compartments
    mean, variance, error = case.answer(by_chance=name not in ("solve", "fluctuations"))
    mean, error = mean[:, : len(compartments)], error[:, : len(compartments)]
    seen = round(mean[-1, 0].sum())
    result = call(name, case, seen, backend)

    if Feature.OUTPUTS in features:
        check_outputs(name, result)
    if name == "solve":
        np.testing.assert_allclose(stacked(result.fields, mean, compartments), mean, 3e-3, 0.1)
    elif name == "fluctuations":
        np.testing.assert_allclose(result.variance("S"), variance, rtol=0.02)
    elif name == "particle_filter":
        gap = np.abs(stacked(result.mean, mean, compartments) - mean)[0]
        np.testing.assert_array_less(gap, (0.01 * mean + 5 * error + 0.2 * mean**0.5)[0] + 0.5)
        law = scipy.stats.norm(mean[-1, 0].sum(), np.sqrt(variance[-1] + seen))
        assert result.log_likelihood == pytest.approx(law.logpdf(seen), abs=0.3)
    else:
        error = np.sqrt(error**2 + stacked(result.var, mean, compartments) / REPLICAS)
        gap = np.abs(stacked(result.mean, mean, compartments) - mean)
        np.testing.assert_array_less(gap, 0.01 * mean + 4.5 * error + 0.1)
        np.testing.assert_allclose(result.totals["S"].var(axis=0), variance, rtol=0.45)


#: `Exact` keeps these two for the models in which an event changes the rates of few sites.
OF_GROUPS = {Feature.GROUPS, Feature.AGEING, Feature.CONTACTS_BY_GROUP}
FROM_AFAR = {Feature.KERNEL, Feature.SHARED_BY_DISTANCE, Feature.SHARED_OTHERWISE}
BESIDE_DISTANCE = WITHIN_A_SITE - OF_GROUPS - {Feature.LOCAL_FORMULA}
TRADING = WITHIN_A_SITE - {Feature.FOLLOW_UP} | {Feature.MOVES}
BY_SITE = {
    "kernel": Engine("kernel by site", (WITHIN_A_SITE, TRADING | {Feature.HOP})),
    "xla": Engine(
        "XLA by site",
        (
            WITHIN_A_SITE - {Feature.WEIGHTS} | DRIFTING,
            BESIDE_DISTANCE - {Feature.WEIGHTS} | DRIFTING | FROM_AFAR,
            BESIDE_DISTANCE | FROM_AFAR,
            TRADING,
        ),
    ),
}


def program_of(name, features, backend):
    """The one that a sampler or the filter should run."""
    if Feature.INFECTIVITY in features:
        return "carriers" if name == "Exact" else "cohorts"
    if name == "particle_filter":
        has_a_kernel = KERNEL.serves(features) and Feature.OWN_RULE not in features
        return "kernel leap" if has_a_kernel else "XLA leap"
    prefix = "kernel" if backend == "kernel" else "XLA"
    if name != "Exact":
        return f"{prefix} {'leap' if name == 'TauLeap' else 'Euler'}"
    if Feature.TORUS in features:
        return "individuals"
    if backend == "xla" and {Feature.HOP, Feature.CONTINUOUS} & features:
        return "XLA plain"
    return BY_SITE[backend].name if BY_SITE[backend].serves(features) else f"{prefix} direct"


def entry(name, features, number, backend):
    marks = []
    label = "kernel limit" if (name, backend) == ("solve", "kernel") else name
    if name not in ("solve", "fluctuations"):
        program = program_of(name, features, backend)
        marks.append(pytest.mark.runs(program))
        label = program if name in METHODS else name
    return pytest.param(name, features, number, backend, id=f"{number}-{label}", marks=marks)


#: Every pair is checked in NumPy, in `tests/model`. Each of these models takes ten seconds or more
#: to compile, so each program runs those with these numbers. `benchmarks/studies` has the rest.
SAMPLED = {
    "kernel leap": {0, 1, 4, 8},
    "kernel Euler": {2, 12},
    "kernel direct": {0, 15},
    "kernel by site": {100},
    "XLA leap": {4},
    "XLA Euler": {1},
    "XLA direct": {5},
    "XLA plain": {18},
    "XLA by site": {102, 104},
    "cohorts": {25},
    "carriers": {19, 20},
    "individuals": {17},
    "kernel limit": set(range(9)),
    "solve": {4, 19, 25},
    "particle_filter": {1, 5},
    "fluctuations": {9},
}


def table_of_pairs():
    """Each sampler in XLA and on its kernel, and each other engine."""
    engines = [engine for engine in ENGINES if engine is not KERNEL]
    for number, (features, names) in enumerate(covering(engines, size=18)):
        for name in names:
            served = features - {Feature.OWN_RULE}
            has_positions = name == "Exact" and Feature.TORUS in features
            has_kernel = name in (*METHODS, "solve") and KERNEL.serves(served) and not has_positions
            if has_kernel:
                yield entry(name, served, number, "kernel")
            yield entry(name, features, number, "xla")
    for backend, program in BY_SITE.items():
        for number, (features, _) in enumerate(covering([program], size=18), start=100):
            yield entry("Exact", features, number, backend)


def is_sampled(case):
    number, _, label = case.id.partition("-")
    return int(number) in SAMPLED[label]


WHOLE_TABLE = list(table_of_pairs())
TABLE = list(filter(is_sampled, WHOLE_TABLE))


def test_the_table_reaches_every_program_and_engine():
    labels = {case.id.partition("-")[2] for case in TABLE}
    assert labels == PROGRAMS - {"kernel apart"} | {
        "kernel limit",
        "solve",
        "fluctuations",
        "particle_filter",
    }


@pytest.mark.slow
@pytest.mark.parametrize("name, features, number, backend", TABLE)
def test_every_pair_that_an_engine_serves_is_right(name, features, number, backend):
    check(name, features, number, backend)


@pytest.mark.parametrize(
    "name", [pytest.param("Exact", marks=pytest.mark.runs("carriers")), "solve"]
)
@pytest.mark.slow
def test_commuters_with_varying_infectivity_are_right(name):
    check(name, {Feature.COMMUTING, Feature.INFECTIVITY}, number=1)


@pytest.mark.slow
def test_every_other_pair_is_refused_with_the_reason_that_engines_gives():
    refused = 0
    for number, features in enumerate(filter(can_be_written, PAIRS)):
        case = Pairs(features, number)
        # A reservoir's slope reads the infectious, and it does not count among the people.
        of_water = {Feature.LOCAL_FORMULA, Feature.AMONG} if Feature.CONTINUOUS in features else ()
        assert features_of(case.model().compile()) == features.union(of_water)
        for name, reason in jg.engines(case.model()).items():
            if reason is None:
                continue
            with pytest.raises(ValueError) as raised:
                call(name, case)
            said = str(raised.value)
            assert said == reason or "noise=" in said or "does not serve" in said
            assert any(feature.value in reason for feature in features.union(of_water))
            # Those who wait for a second transfer cannot be followed through a hop or a move.
            has_no_engine = (
                Feature.FOLLOW_UP in features and {Feature.HOP, Feature.MOVES} & features
            )
            assert ("No engine does" if has_no_engine else "Use ") in reason
            refused += 1
    assert refused > 150


def test_what_varying_infectivity_has_no_argument_for_cannot_be_added():
    law = jg.Infectivity.constant(4.0)
    model = jg.varying_infectivity(jg.WellMixed(), 0.5, law)
    changing = jg.Network(jg.Schedule([0, 1], [[[0, 1], [1, 0]], [[0, 2], [1, 0]]]))
    for attempt in (
        lambda: model.extend(["D"]),
        lambda: model.stratify("age", ["a", "b"]),
        lambda: model.with_params(beta=jg.RandomWalk(0.5, 0.1)),
        lambda: model.with_params(beta=jg.Switch("I > 1", "0")),
        lambda: jg.varying_infectivity(changing, 0.5, law),
    ):
        with pytest.raises(ValueError, match="arying infectivity"):
            attempt()


def test_the_manual_has_the_table_that_the_lists_give():
    page = pathlib.Path(__file__).parents[2] / "docs" / "limits.md"
    assert table_of_engines() in page.read_text("utf-8")
