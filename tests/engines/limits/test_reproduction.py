"""R0 and extinction beyond SIR, against next-generation matrices worked out by hand."""

import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid import Birth, Infection, Transition

START = jg.Counts({"S": 900, "I": 100})
SIR = {"catch": Infection("S", "I", "I", "0.5"), "cure": Transition("I", "R", "0.25")}
SPILLOVER = SIR | {"wane": Transition("R", "S", "0.01"), "spill": Transition("S", "I", "0")}


def model(compartments, events, **options):
    return jg.Model(jg.WellMixed(), compartments, events, {}, **options)


CASES = {
    "spillover and waning": (model("SIR", SPILLOVER), 2.0),
    "relapse": (
        model(
            "SIR", SIR | {"back": Transition("R", "I", "0.1"), "end": Transition("R", None, "0.3")}
        ),
        2 / 0.75,
    ),
    "mother to child": (model("SIR", SIR | {"born": Birth("I", "0.05", per="I")}), 2.2),
    "water": (
        model(
            "SIRW",
            SIR
            | {
                "catch": Infection("S", "I", "W", "0.5"),
                "shed": Birth("W", "3", "I"),
                "rot": Transition("W", None, "2"),
            },
        ),
        3.0,
    ),
    "saturating": (model("SIR", SIR | {"catch": Infection("S", "I", "I", "0.5 / (1 + I)")}), 2.0),
    "by hand": (
        model("SIR", SIR | {"catch": Transition("S", "I", "0.5 * I / (S + I + R)")}, infected="I"),
        2.0,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_r0(name):
    assert jg.theory.reproduction_number(CASES[name][0], START) == pytest.approx(
        CASES[name][1], rel=1e-5
    )


def test_each_of_the_infected_returns_to_the_source_of_their_own_infection():
    events = {
        "bite": Infection("Sh", "Ih", "Iv", "1.1"),
        "feed": Infection("Sv", "Iv", "Ih", "1.1"),
        "cure": Transition("Ih", "Sh", "0.1"),
        "die": Transition("Iv", "Sv", "0.1"),
    }
    start = jg.Counts({"Sh": 900, "Ih": 100, "Sv": 9000, "Iv": 1000})
    for step in (1, -1):
        vector = model(("Sh", "Ih", "Sv", "Iv"), dict(list(events.items())[::step]))
        assert jg.theory.reproduction_number(vector, start) == pytest.approx(np.sqrt(10), rel=1e-5)


def test_r0_is_refused_where_it_cannot_be_told():
    by_hand = model("SIR", SIR | {"catch": Transition("S", "I", "I / 2000")})
    with pytest.raises(ValueError, match="infected="):
        jg.theory.reproduction_number(by_hand, START)
    with pytest.raises(ValueError, match="not in proportion"):
        jg.theory.reproduction_number(
            model("SIR", SIR | {"catch": Infection("S", "I", "I", "I ** -0.1")}), START
        )


def test_extinction_counts_the_infected_alone():
    start = jg.Counts({"S": 9999, "I": 1})
    runs = jg.simulate(
        model("SIR", SPILLOVER), start, [60.0], replicas=4000, seed=0, method=jg.Exact()
    )
    assert runs.extinction_probability() == pytest.approx(0.5, abs=0.03)
