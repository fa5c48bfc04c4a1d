"""Italy's spring of 2020: a model of cases, beds, deaths and a survey of antibodies.

The data are the national rows of github.com/pcm-dpc/COVID-19 (Dipartimento della Protezione Civile,
CC BY 4.0) up to 31 May 2020, as `spring_2020.csv`. ISTAT's survey from 25 May to 15 July found
antibodies in 2.5% of 64,660 people.
"""

import pathlib

import numpy as np
import pandas as pd
import scipy.stats

import jaxgrid as jg

PEOPLE, TESTED = 59_600_000, 64_660
#: Time counts days from 17 February, so the national lockdown of 10 March is day 22.
FIRST_DAY, LOCKDOWN = "2020-02-17", 22.0


def italy():
    """The model, its start and its noise. H is in hospital, and F will die."""
    model = jg.Model(
        jg.WellMixed(),
        ["S", "E", "I", "H", "F", "R", "D"],
        {
            "infection": jg.Infection("S", "E", "I", "drift * (after + (before - after) * fading)"),
            "onset": jg.Transition("E", "I", "1 / 3"),
            "recovery": jg.Transition("I", "R", "1 / 3"),
            "admission": jg.Transition("I", "H", "severe"),
            "discharge": jg.Transition("H", "R", "1 / stay"),
            "decline": jg.Transition("I", "F", "fatal"),
            "death": jg.Transition("F", "D", "1 / dying"),
        },
        params={"before": 0.9, "after": 0.25, "day": LOCKDOWN, "settling": 5.0}
        | {"severe": 0.02, "stay": 15.0, "fatal": 0.007, "dying": 10.0}
        | {"drift": jg.RandomWalk(1.0, 0.04, reversion=0.05)},
        define={"fading": "exp(-where(t > day, t - day, 0) / settling)"},
        infected=["E", "I"],
        labels={"onset": "new cases", "H": "in hospital", "death": "deaths", "D": "deaths so far"}
        | {"R": "with antibodies"},
    )
    noise = {
        "onset": jg.noise.NegativeBinomial(30, 0.15, delay=scipy.stats.gamma(3, scale=2)),
        "H": jg.noise.NegativeBinomial(300),
        "death": jg.noise.NegativeBinomial(30),
        "R": jg.noise.Survey(TESTED),
    }
    return model, jg.Counts({"S": PEOPLE - 1000, "E": 500, "I": 500}), noise


def reports(folder, model):
    """The three daily streams, and the survey as if it had all been taken on 31 May."""
    table = pd.read_csv(pathlib.Path(folder) / "spring_2020.csv")
    table["data"] = table["data"].str[:10]
    columns = {"onset": "nuovi_positivi", "H": "totale_ospedalizzati", "death": "deceduti"}
    daily = jg.read_observations(
        table, columns, "data", FIRST_DAY, cumulative=["death"], model=model
    )
    positives = {"R": [round(0.025 * TESTED)]}
    survey = jg.Observations([0], positives, dates=[np.datetime64("2020-05-31")])
    # The first row holds all that had been found until then.
    return daily.since("2020-02-25") | survey
