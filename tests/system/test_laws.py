"""Every program, on every mechanism that it serves, is right to better than 5%.

Each test also holds the same numbers to a reference in which that mechanism is 5% off, and must
find them wrong. So none passes for want of power.
"""

import contextlib
import dataclasses

import numpy as np
import pytest
from laws import EPIDEMICS, TIMES

import jaxgrid as jg
from jaxgrid.core.compiler import as_on_an_accelerator

pytestmark = pytest.mark.slow

REPLICAS = 800
#: What is allowed beyond sampling error: the steps' bias, and that of a finite population.
BIAS = 0.01

LOCAL = ["local infection"]
DISTANCE = ["distance, by a matrix", "distance, on a grid", "distance, shared"]
COMMUTING = ["distance, by commuters"]
MIGRATION = ["migration, on a network", "migration, on a grid"]
GROUPS = ["groups"]
FORMULA, SERIES = ["drift, by a formula"], ["drift, by a series"]
ALL = LOCAL + DISTANCE + COMMUTING + MIGRATION + GROUPS + FORMULA + SERIES
ONE_OF_EACH = LOCAL + DISTANCE[:1] + MIGRATION[:1] + GROUPS + FORMULA

KERNEL_EXACT, XLA_EXACT = jg.Exact(backend="kernel"), jg.Exact(backend="xla")
TIED, ONE_SITE = {"ties_sites": True}, {"space": "one site"}
BY_AGE = {"by_age_of_infection": True}


@dataclasses.dataclass
class Row:
    """A program, the method that leads to it, and the epidemics that it is tried on."""

    program: str
    method: object
    epidemics: list
    #: What is changed in each epidemic so that the method chooses this program, and in which form.
    changes: dict = dataclasses.field(default_factory=dict)
    form: str = ""
    is_for_a_gpu: bool = False


ROWS = [
    Row("kernel leap", jg.TauLeap(backend="kernel"), ALL),
    Row("kernel leap", jg.TauLeap(0.125, "kernel"), ["migration, of a few"]),
    Row("kernel Euler", jg.Euler(0.005, "kernel"), ALL),
    Row("kernel by site", KERNEL_EXACT, LOCAL + MIGRATION + GROUPS),
    Row("kernel direct", KERNEL_EXACT, ALL, TIED),
    Row("kernel direct", KERNEL_EXACT, LOCAL + GROUPS + FORMULA, ONE_SITE, "at one site"),
    Row("XLA leap", jg.TauLeap(backend="xla"), ALL),
    Row("XLA leap", jg.TauLeap(backend="xla"), ONE_OF_EACH + MIGRATION[1:], is_for_a_gpu=True),
    Row("XLA Euler", jg.Euler(0.005, "xla"), ONE_OF_EACH + MIGRATION[1:]),
    Row("XLA direct", XLA_EXACT, ONE_OF_EACH + SERIES, TIED),
    Row("XLA direct", XLA_EXACT, LOCAL + FORMULA, ONE_SITE, "at one site"),
    Row("XLA by site", XLA_EXACT, LOCAL + DISTANCE + MIGRATION + FORMULA + SERIES),
    Row(
        "XLA by site",
        XLA_EXACT,
        LOCAL + MIGRATION[:1] + GROUPS + SERIES,
        {"has_groups": True},
        "with groups",
    ),
    Row("XLA by site", XLA_EXACT, ONE_OF_EACH, is_for_a_gpu=True),
    Row("cohorts", jg.TauLeap(), LOCAL + DISTANCE[:1] + MIGRATION + SERIES, BY_AGE),
    Row("carriers", jg.Exact(), LOCAL + DISTANCE + COMMUTING + MIGRATION[:1] + SERIES, BY_AGE),
    Row("carriers", jg.Exact(), ["migration, of the first cases"], BY_AGE),
    Row(
        "individuals",
        jg.Exact(),
        LOCAL + DISTANCE[2:] + MIGRATION[1:] + FORMULA,
        {"space": "torus"},
    ),
]


def cases_of_samplers():
    for row in ROWS:
        form = "for a GPU" if row.is_for_a_gpu else row.form
        for name in row.epidemics:
            epidemic = dataclasses.replace(EPIDEMICS[name], **row.changes)
            label = f"{row.program} {form}".strip()
            marks = pytest.mark.runs(row.program)
            yield pytest.param(row, epidemic, id=f"{label}: {name}", marks=marks)


def by_cell(fields, epidemic):
    """Of shape (times, compartments, cells)."""
    compartments = "SI" if epidemic.by_age_of_infection else "SIR"
    return np.stack([np.reshape(fields[name], (len(TIMES), -1)) for name in compartments], axis=1)


def assert_right_and_not_five_percent_off(found, reference, allowed, epidemic):
    """`reference` takes the factors of the rates. `allowed` is the gap at each entry."""
    np.testing.assert_array_less(np.abs(found - reference()), allowed)
    for rate in epidemic.tests:
        for factor in (0.95, 1.05):
            gap = np.abs(found - reference(**{rate: factor}))
            assert (gap > allowed).any(), f"{rate} could be {factor} of itself, unnoticed"


@pytest.mark.parametrize("row, epidemic", list(cases_of_samplers()))
def test_a_sampler_has_the_means_of_the_limit(row, epidemic):
    replicas = REPLICAS * epidemic.thinned_by
    with as_on_an_accelerator() if row.is_for_a_gpu else contextlib.nullcontext():
        runs = epidemic.run(jg.simulate, TIMES, replicas=replicas, seed=0, method=row.method)
    mean = by_cell(runs.mean, epidemic)
    error = np.sqrt(by_cell(runs.var, epidemic) / replicas)
    assert_right_and_not_five_percent_off(mean, epidemic.limit, BIAS * mean + 4 * error, epidemic)


@pytest.mark.runs("kernel leap")
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_a_filter_that_sees_nothing_has_the_means_of_the_limit(name):
    epidemic, particles = EPIDEMICS[name], 4000
    data = jg.Observations([*TIMES, 3.5], {"S": [np.nan, np.nan, 10_000]})
    noise = jg.noise.NegativeBinomial(dispersion=1.0)
    filtered = epidemic.run(jg.particle_filter, data, noise=noise, particles=particles)
    mean = by_cell({key: filtered.mean[key][:-1] for key in "SIR"}, epidemic)
    error = np.sqrt(epidemic.variances() / particles)
    assert_right_and_not_five_percent_off(mean, epidemic.limit, BIAS * mean + 4 * error, epidemic)


@pytest.mark.parametrize(
    "name, by_age",
    [(name, False) for name in ALL]
    + [(name, True) for name in LOCAL + DISTANCE[:1] + MIGRATION + SERIES],
)
def test_solve_gives_the_limit(name, by_age):
    epidemic = dataclasses.replace(EPIDEMICS[name], by_age_of_infection=by_age)
    counts = by_cell(epidemic.run(jg.solve, TIMES).fields, epidemic)
    assert_right_and_not_five_percent_off(counts, epidemic.limit, 0.002 * counts, epidemic)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_fluctuations_gives_van_kampens_variances(name):
    epidemic = EPIDEMICS[name]
    gaussian = epidemic.run(jg.fluctuations, TIMES)
    shape = epidemic.model().cells.shape
    cells = np.eye(np.prod(shape)).reshape(-1, *shape)
    variances = {key: np.transpose([gaussian.variance(key, x) for x in cells]) for key in "SIR"}
    found = by_cell(variances, epidemic)
    assert_right_and_not_five_percent_off(found, epidemic.variances, 0.005 * found, epidemic)
