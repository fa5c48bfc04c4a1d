"""The SIR task of sbibm (Lueckmann and others, 2021): `abc` beside its reference draws.

    python examples/sbibm.py FOLDER

FOLDER has `num_observation_1` and so on, from github.com/sbi-benchmark/sbibm (MIT). An epidemic
runs among a million from one case, and 1,000 people are tested every 17 days.
"""

import pathlib
import sys

import numpy as np
import pandas
import scipy.stats

import jaxgrid as jg


def sbibm_errors(folder, number):
    """The error of each mean in the reference's standard deviations, and the ratio of spreads."""
    own = pathlib.Path(folder) / f"num_observation_{number}"
    positives = pandas.read_csv(own / "observation.csv").iloc[0].to_numpy()
    reference = pandas.read_csv(own / "reference_posterior_samples.csv.bz2").to_numpy()
    data = jg.Observations(17.0 * np.arange(10), {"I": positives})
    priors = {
        "beta": scipy.stats.lognorm(0.5, scale=0.4),
        "alpha": scipy.stats.lognorm(0.2, scale=0.125),
    }
    model = jg.sir(jg.WellMixed(), beta=0.4, alpha=0.125)
    start = jg.Counts({"S": 999_999, "I": 1})
    options = {"priors": priors, "noise": jg.noise.Survey(1000), "method": "limit"}
    drawn = jg.abc(model, start, data.ts, data, **options)
    draws = np.column_stack([drawn.draws[name].ravel() for name in priors])
    spreads = reference.std(axis=0)
    return (
        drawn,
        (draws.mean(axis=0) - reference.mean(axis=0)) / spreads,
        draws.std(axis=0) / spreads,
    )


def main(folder):
    for number in (1, 2, 3):
        drawn, errors, ratios = sbibm_errors(folder, number)
        print(f"{drawn}: means off by {errors.round(2)}, spreads × {ratios.round(2)}")


if __name__ == "__main__":
    main(sys.argv[1])
