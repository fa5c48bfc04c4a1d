"""Cholera in Haiti: Model 2 of Wheeler and others (2024), at their estimates.

    python examples/haiti.py FOLDER

FOLDER has their data, from github.com/jeswheel/haitipkg and haiti_article:
`model2_estimates.csv`, `travel.csv`, `water.csv`, `population.csv` and `cases_raw.csv`. Time is in
years. Without vaccination their vaccinated compartments stay empty, and are left out.
"""

import pathlib
import sys

import numpy as np
import pandas as pd
import scipy.stats

import jaxgrid as jg

#: The weeks that have no report.
GAPS = pd.to_datetime(["2017-04-22", "2018-01-27", "2018-09-22", "2018-12-01"])
FORCE = "Beta * (I + redb * A) + (1 + AlphaS * cos(2 * pi * t + phase)) / 2 * BetaW * W / (Sat + W)"
IN_FORMULAS = ["Beta", "redb", "AlphaS", "phase", "BetaW", "Sat"]
IN_FORMULAS += ["gammaE", "k", "gamma", "sigma", "Mu", "redmu", "Delta"]


class Haiti:
    """The model and the weekly cases of the ten departments."""

    def __init__(self, folder):
        folder = pathlib.Path(folder)
        self.estimates = pd.read_csv(folder / "model2_estimates.csv", index_col=0)["value"]
        self.roads = self.estimates["VR"] * np.loadtxt(folder / "travel.csv", delimiter=",")
        self.rivers = self.estimates["WR"] * np.loadtxt(folder / "water.csv", delimiter=",")
        people = np.loadtxt(folder / "population.csv", delimiter=",")

        cases = pd.read_csv(folder / "cases_raw.csv", index_col=0, parse_dates=True)
        cases = cases.drop(columns="report").reindex(cases.index.union(GAPS))
        self.cases = cases.to_numpy(float)
        days = 365 + cases.index.is_leap_year
        self.ts = np.array(cases.index.year - 2010 + (cases.index.day_of_year - 1) / days)
        self.t0 = self.ts[0] - 1 / 52
        self.ill = self.cases[0] / self.estimates["Rho"]
        self.susceptible = people - self.ill

    def model(self):
        """People travel by road, and the bacteria in the water go down the rivers."""
        events = {
            "infection": jg.Transition("S", "E", FORCE),
            "onset": jg.Transition("E", {"I": "k", "A": "1 - k"}, "gammaE"),
            "case": jg.Transition("I", "R", "gamma"),
            "cleared": jg.Transition("A", "R", "gamma"),
            "waning": jg.Transition("R", "S", "sigma"),
            "travel": jg.Hop(tuple("SEIAR"), 1, links=self.roads),
            "river": jg.Hop("W", 1, links=self.rivers),
        }
        water = {"W": "Mu * (I + redmu * A) - Delta * W"}
        params = dict(self.estimates[IN_FORMULAS])
        return jg.Model(jg.Network(self.roads), "SEIAR", events, params, continuous=water)

    def start(self):
        return jg.Counts({"S": np.round(self.susceptible), "I": np.round(self.ill)})

    def solved(self, **options):
        return jg.solve(self.model(), self.start(), self.ts, t0=self.t0, **options)

    def log_likelihood(self, cases_so_far):
        """Of the reports, whose logarithms are normal once 1 has been added."""
        weekly = np.diff(np.asarray(cases_so_far, float), axis=0, prepend=0)
        logs = np.log1p(self.cases)
        law = scipy.stats.norm(np.log1p(self.estimates["Rho"] * weekly), self.estimates["v"])
        return np.nansum(law.logpdf(logs) - logs)


if __name__ == "__main__":
    haiti = Haiti(sys.argv[1])
    print(f"log-likelihood {haiti.log_likelihood(haiti.solved().fields['case']):,.2f}")
