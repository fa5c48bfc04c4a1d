"""The constants of the weekly forecast that were chosen by its scores.

`benchmarks/tuning.py` chooses them, and `benchmarks/season.py` scores each data set with those that
the other two chose. A *growth* here is the change in the logarithm of the counts over a week.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    """Each default is the choice on all three data sets."""

    #: The days in which transmission is drawn back, or fewer where growth has not lasted.
    days_to_revert: float = 52.0
    #: The days in which a place's transmission is drawn to the mean of all places.
    days_to_converge: float = 3.9

    #: How far the growth of all places together strays in a week, until the series shows it.
    usual_surprise: float = 0.11
    #: The share of a past surprise that is put down to transmission.
    lasting_share: float = 0.57
    #: How far a place's own growth strays in a week: by this, and by this share of past surprises.
    local_surprise: float = 0.19
    local_share: float = 0.62
    #: Both are larger in a steep rise or fall, by this share of its growth.
    surprise_of_growth: float = 0.26
    #: The factor on both in the filter, and that on a place's own in the future.
    in_the_filter: float = 1.3
    in_the_future: float = 1.7
    #: The share of the counts' roughness that is put down to the reports.
    roughness_of_reports: float = 0.53

    #: The shares of the people who were infected in the worst year so far, in two settings.
    lower_attack: float = 0.23
    higher_attack: float = 0.33
    #: Less than a year need not hold a worst one. One setting then has this share, and one none.
    attack_so_far: float = 0.32
    #: The growth that people's caution takes away, in a week that has a whole year's cases.
    caution: float = 1.4

    #: How much of earlier years' season is expected again, in the setting that expects more.
    season: float = 0.58
    #: The factor on what earlier years did within a week or two. It is over 1, since smoothing and
    #: the calendar's shift from year to year leave only part of that in their mean.
    holidays: float = 2.7


CHOSEN = Tuning()
