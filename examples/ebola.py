"""Ebola in West Africa in 2014: R0 in each country, as Althaus (2014) estimated it.

    python examples/ebola.py FILE

FILE has the WHO's cumulative cases and deaths to 20 August 2014, from github.com/calthaus/Ebola
(GPL-3). The paper is arXiv 1408.3505. It takes the cumulative counts as independent Poisson
reports, so its intervals are too narrow, and these repeat that.
"""

import sys

import pandas as pd

import jaxgrid as jg

LATENT_DAYS = 5.3
INFECTIOUS_DAYS = 5.61
#: The date of Guinea's first case, from which time is counted.
FIRST_CASE = pd.Timestamp("2013-12-02")
#: In Guinea the first day is known. In Liberia transmission is taken not to decay.
UNKNOWNS = {
    "Guinea": ["R0", "fatality", "decay"],
    "SierraLeone": ["R0", "fatality", "decay", "first_day"],
    "Liberia": ["R0", "fatality", "first_day"],
}


def fitted(file, country):
    """SEIR among a million, whose transmission decays from the day of the first case."""
    table = pd.read_csv(file, index_col="Date", parse_dates=True)
    table = table[[f"{country}_Cases", f"{country}_Death"]].dropna(how="all")
    cases, deaths = table.to_numpy().T
    data = jg.Observations((table.index - FIRST_CASE).days, {"cases": cases, "D": deaths})

    unknowns = UNKNOWNS[country]
    events = {
        "infection": jg.Transition("S", "E", "beta * I / 1e6"),
        "onset": jg.Transition("E", "I", 1 / LATENT_DAYS),
        "recovery": jg.Transition("I", "R", "leaving * (1 - fatality)"),
        "death": jg.Transition("I", "D", "leaving * fatality"),
    }
    define = {
        "leaving": f"(t > first_day) / {INFECTIOUS_DAYS}",
        "beta": "R0 * leaving * exp(-decay * (t - first_day))",
    }
    params = {
        "R0": 2.0,
        "fatality": 0.6,
        "decay": 0.005 if "decay" in unknowns else 0.0,
        "first_day": 130.0 if "first_day" in unknowns else 0.0,
    }
    outputs = {"cases": "I + R + D"}
    model = jg.Model(jg.WellMixed(), "SEIRD", events, params, define=define, outputs=outputs)
    start = jg.Counts({"S": 999_999, "I": 1})
    options = {"noise": jg.noise.Poisson(), "bounds": {"fatality": (0, 1)}, "progress": False}
    return jg.calibrate(model, start, data, fit=unknowns, **options)


def main(file):
    for country in UNKNOWNS:
        fit = fitted(file, country)
        low, high = fit.interval("R0", method="curvature")
        began = FIRST_CASE + pd.Timedelta(days=round(float(fit.model.params["first_day"])))
        print(
            f"{country}: R0 {fit.params['R0']:.2f} ({low:.2f} to {high:.2f}), "
            f"fatality {fit.params['fatality']:.2f}, first case on {began:%d %B %Y}"
        )


if __name__ == "__main__":
    main(sys.argv[1])
