"""What a weekly forecast took for granted, and what was amiss with its data, in words."""

import numpy as np
from jaxtyping import Bool

from jaxgrid.core import checks
from jaxgrid.inference.outlook.disease import Epidemics
from jaxgrid.inference.outlook.reports import CASES_BEHIND_A_RATE, PlaceReports

#: A place needs so many recent counts to say anything of its own.
FEWEST_COUNTS = 3


def _transmission(epidemics: Epidemics) -> str:
    """How β moves."""
    if epidemics.disease.beta is not None:
        return f"β is {epidemics.disease.beta:g} a day"
    volatility, _ = epidemics.steps_in_beta(is_ahead=True)
    return (
        f"β drifts by about {volatility:.1%} a day, is drawn back within "
        f"{epidemics.days_to_revert:.0f} days, and is lower while many are ill"
    )


def assumptions(
    epidemics: Epidemics, reports: PlaceReports, weekdays: np.ndarray, complete: float
) -> list[str]:
    """What the forecast rests on. `weekdays` has the factor of each day of the week."""
    disease = epidemics.disease
    settings = epidemics.settings
    people = epidemics.history.people
    shares = np.unique(settings.reporting @ people / people.sum())
    reported = " or ".join(dict.fromkeys(f"{100 * share:.2g}%" for share in shares))
    places = f" in {len(people):,} places" if len(people) > 1 else ""
    said = [
        f"SEIRS in {people.sum():,.0f} people{places}, none immune before the first count",
        f"mean days latent {disease.latent_days:g}, infectious {disease.infectious_days:g}, "
        f"immune {disease.immune_days:g}",
        f"{reported} of {'the ill' if disease.is_prevalence else 'infections'} are reported, with "
        f"negative binomial noise of dispersion {epidemics.dispersion:.0f}",
        _transmission(epidemics),
    ]
    if reports.are_rates:
        kind = "shares, which cannot pass 1" if reports.are_shares else "rates, and not counts"
        said.append(f"the values are {kind}, of {CASES_BEHIND_A_RATE:.1%} of the people a year")
    has_season = epidemics.history.has_a_year and disease.beta is None
    said.append("earlier years' season and holidays may come again" if has_season else "no season")
    if np.ptp(weekdays):
        said.append("the reports have a weekly pattern")
    if not weekdays.all():
        said.append(f"nothing is reported on {np.sum(weekdays == 0)} of the days of the week")
    said.append(f"the last counts are {complete:.0%} complete")
    said.append(f"the forecast is an average over {len(settings.reporting)} settings")
    return said


def notes_on(
    reports: PlaceReports, unreported: Bool[np.ndarray, "rows places"], skipped: int
) -> list[str]:
    """What is amiss with the data.

    `unreported` marks the zeros among the recent rows that were taken as missing, and `skipped`
    counts the intervals that had no row.
    """
    notes = []
    counted = (~np.isnan(reports.history.counts[-len(unreported) :])).sum(axis=0)
    for place, count in zip(reports.parts, counted.tolist()):
        if count < FEWEST_COUNTS:
            notes.append(
                f"{place} has {count} recent count{'' if count == 1 else 's'}, so its forecast is "
                "wide, and follows the other places"
            )
    if reports.total is not None:
        total = reports.places[reports.total]
        notes.append(f"{total} is the others' total, and is forecast as their sum")
    if unreported.any():
        places = [place for place, zeros in zip(reports.parts, unreported.T) if zeros.any()]
        notes.append(f"a zero after a large count is taken as missing, in {checks.brief(places)}")
    if skipped:
        notes.append(
            f"the data have no row for {skipped} of their intervals, which count as missing"
        )
    return notes
