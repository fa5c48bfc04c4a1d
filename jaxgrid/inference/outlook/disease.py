"""The model of each place, and the several settings of it that a forecast averages over.

Each pair of a setting and a place is a site of one model, with no links between them. Time is in
days. The reports are a share of the onsets, or of those who are ill.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxgrid.core.checks import Values
from jaxgrid.engines.methods import Euler
from jaxgrid.inference.outlook.growth import PooledGrowth
from jaxgrid.inference.outlook.series import WEEK, YEAR, PastCounts
from jaxgrid.inference.outlook.tuning import Tuning
from jaxgrid.model.events import Transition
from jaxgrid.model.model import Model
from jaxgrid.space.network import Network
from jaxgrid.system.parameters.latent import RandomWalk

#: What each setting multiplies the steps in log β by, and the season of earlier years.
VOLATILITY_FACTORS = (0.7, 1.3)
SEASON_FACTORS = (0.35, 1.0)
#: At most this share of infections is reported, unless the counts show that it is more.
USUAL_REPORTING = 0.3
#: The key of the model that is observed.
REPORTED = "reported"

BySite = Float[np.ndarray, "settings places"]


@dataclasses.dataclass(frozen=True)
class Disease:
    """What the user knows of it."""

    latent_days: float
    infectious_days: float
    immune_days: float
    #: The share of infections that are reported, if it is known.
    reporting: float | None
    #: Whether the counts are of those who are ill, and not of new cases.
    is_prevalence: bool
    #: A transmission rate that holds throughout, and the infections from outside in a day.
    beta: float | None = None
    imports: float | None = None

    @property
    def step(self) -> float:
        """The length of Euler's step, in days."""
        return min(1.0, self.latent_days, self.infectious_days)

    def _leaving(self, days: float) -> float:
        """The chance of leaving a compartment in a step, for a mean stay of so many days."""
        return min(self.step / days, 0.99)

    def rate(self, days: float) -> float:
        """The rate of leaving at which Euler's steps give a mean stay of so many days."""
        return -np.log1p(-self._leaving(days)) / self.step

    def beta_for(self, growth: np.ndarray) -> np.ndarray:
        """The β at which cases grow at a daily rate, where everyone is susceptible."""
        onset, recovery = map(self._leaving, (self.latent_days, self.infectious_days))
        change = np.maximum(np.expm1(growth * self.step), -0.7 * min(onset, recovery))
        return (change + onset) * (change + recovery) / (onset * self.step)

    @property
    def weeks_a_generation(self) -> float:
        """Near a steady state, the change in log β that changes a week's growth by 1."""
        return (self.latent_days + self.infectious_days) / WEEK

    def days_reported(self, spans: np.ndarray) -> np.ndarray:
        """The days' worth of new cases in a count that covers a span."""
        return np.full_like(spans, self.infectious_days) if self.is_prevalence else spans


class Settings(NamedTuple):
    """Each array has a row for each setting."""

    volatility: Float[np.ndarray, "settings 1"]
    season_strength: Float[np.ndarray, "settings 1"]
    #: The share of infections that are reported.
    reporting: BySite

    @classmethod
    def of(cls, history: PastCounts, disease: Disease, tuning: Tuning) -> "Settings":
        """Every combination of a volatility, a season's strength and a worst year's size."""
        attacks = 0.0, tuning.attack_so_far * history.maturity
        strengths = np.zeros(1)
        if history.has_a_year:
            attacks = tuning.lower_attack, tuning.higher_attack
            strengths = tuning.season * np.array(SEASON_FACTORS)
        rows = np.array(list(itertools.product(VOLATILITY_FACTORS, strengths, attacks)))
        infected = (
            history.worst_years * history.spacing / disease.days_reported(np.array(history.spacing))
        )
        least = (
            infected
            / history.people
            / (1 + min(np.ptp(history.days), YEAR) / disease.immune_days / 2)
        )
        most = disease.reporting or np.clip(2 * least, USUAL_REPORTING, 1)
        at_fault = np.flatnonzero(least > 0.95 * most)
        if len(at_fault):
            place = at_fault[0]
            raise ValueError(
                f"The counts hold {infected[place]:,.0f} cases in a year, too many for "
                f"{history.people[place]:,.0f} people. Check population and reporting, and whether "
                "the counts are running totals (cumulative=True)."
            )
        # A place with few cases is taken to report as all do together.
        pooled = (infected.sum() + 1) / history.people.sum()
        seen = (infected + 50) / (history.people + 50 / pooled)
        learnt = np.minimum(seen / np.maximum(rows[:, 2:], 1e-12), most)
        reporting = np.broadcast_to(disease.reporting or learnt, learnt.shape)
        return cls(rows[:, :1], rows[:, 1:2], reporting)


class Epidemics:
    """The model for any interval, and what it takes from the history.

    Parameters
    ----------
    history
        The counts, without any weekly pattern and as they will be once complete.
    disease, tuning
        What the user knows, and the constants.

    Attributes
    ----------
    dispersion
        That of the negative binomial reports.
    days_to_revert
        The time in which transmission is drawn back.
    surprise, local_surprise
        How far a week's growth may stray, in all places together and in each beyond that.
    infections
        In each setting, row and place, as the counts imply them.
    susceptible
        Likewise, the share of the people at the row's end.
    """

    def __init__(self, history: PastCounts, disease: Disease, tuning: Tuning) -> None:
        self.history = history
        self.disease = disease
        self.tuning = tuning
        self.settings = settings = Settings.of(history, disease, tuning)
        spans = history.spans
        cases = history.filled * (spans / disease.days_reported(spans))[:, None]
        self.infections = cases / settings.reporting[:, None]
        self.susceptible = np.ones_like(self.infections)
        immune = np.zeros_like(settings.reporting)
        for row, span in enumerate(spans):
            immune = (
                immune * np.exp(-span / disease.immune_days)
                + self.infections[:, row] / history.people
            )
            immune = np.minimum(immune, 0.9)
            self.susceptible[:, row] = 1 - immune

        sites = settings.reporting.size
        self._space = Network(scipy.sparse.csr_array((sites, sites)))
        self.method = Euler(disease.step)
        self.dispersion = history.dispersion(history.latest_rows, tuning.roughness_of_reports)

        self._growth = PooledGrowth.of(history)
        self._holiday = self._growth.holidays(1 / (self.dispersion * len(history.people)))
        self.days_to_revert = tuning.days_to_revert * self._growth.persistence
        # The fewer the places, the more of their own surprises stay in their sum.
        usual = math.hypot(tuning.usual_surprise, tuning.local_surprise / len(history.people))
        past = self._growth.surprise(self.days_to_revert, usual)
        steepness = tuning.surprise_of_growth * self._growth.latest
        self.surprise = math.hypot(tuning.lasting_share * past, steepness)
        self.local_surprise = math.hypot(
            tuning.local_surprise, tuning.local_share * past, steepness
        )

    def _in_the_last_year(self, values: np.ndarray) -> BySite:
        """The mean of values by setting, row and place."""
        days = self.history.days
        return values[:, days > days[-1] - YEAR].mean(axis=1)

    def _season(self, day: float) -> Float[np.ndarray, "settings 1"]:
        """How far log β lay from its usual value in earlier years, around a day of the year."""
        disease = self.disease
        history = self.history
        growth = self._growth
        if not history.has_a_year:
            return np.zeros((1, 1))
        steady = disease.beta_for(np.zeros(()))
        excess = np.log(disease.beta_for(growth.growth / WEEK) / steady)
        together = self.susceptible @ history.people / history.people.sum()
        seasons = []
        for shares in together:
            at_the_time = np.interp(growth.days - growth.step, history.days, shares)
            seasons.append(growth.season(excess - np.log(at_the_time / shares.mean()), day))
        holiday = self.tuning.holidays * self._holiday(day) * disease.weeks_a_generation
        return self.settings.season_strength * np.array(seasons)[:, None] + holiday

    def caution(self) -> BySite:
        """How far log β falls for each one who is ill, by the size of the worst year so far."""
        disease = self.disease
        history = self.history
        if disease.beta is not None:
            return np.zeros(self.settings.reporting.shape)
        # Less than a year is taken to go on at its mean pace.
        years = min((np.ptp(history.days) + history.spacing) / YEAR, 1)
        scale = history.spacing / disease.days_reported(np.array(history.spacing))
        a_year = (history.worst_years * scale + 50) / self.settings.reporting / years
        share_of_a_year = WEEK / disease.infectious_days / a_year
        caution = self.tuning.caution * history.maturity
        return caution * disease.weeks_a_generation * share_of_a_year

    def baseline(self, day: float) -> BySite:
        """The β to which transmission is drawn back, while nobody is ill.

        It holds cases level at the usual shares of the susceptible and the ill, times what the
        season was in earlier years.
        """
        disease = self.disease
        if disease.beta is not None:
            return np.full(self.settings.reporting.shape, disease.beta)
        level = disease.beta_for(np.zeros(())) / self._in_the_last_year(self.susceptible)
        ill = disease.infectious_days * self.infections / self.history.spans[:, None]
        return level * np.exp(self.caution() * self._in_the_last_year(ill) + self._season(day))

    def steps_in_beta(self, is_ahead: bool) -> tuple[float, float]:
        """The standard deviation of a day's step in log β, and the correlation of two places'."""
        tuning = self.tuning
        # What one place does alone, the growth of all places together has already shown.
        local = self.local_surprise * np.sqrt(1 - 1 / len(self.history.people))
        to_a_days_step = self.disease.weeks_a_generation / math.sqrt(WEEK)
        if not is_ahead:
            # The filter takes each place by itself, and so cannot have them step together.
            return to_a_days_step * tuning.in_the_filter * math.hypot(self.surprise, local), 0.0
        whole = math.hypot(self.surprise, tuning.in_the_future * local)
        return to_a_days_step * whole, (self.surprise / whole) ** 2

    def imports(self) -> BySite:
        """Infections from outside in a day, which let an epidemic begin again."""
        if self.disease.imports is not None:
            return np.full(self.settings.reporting.shape, self.disease.imports)
        peak = (self.infections / self.history.spans[:, None]).max(axis=1)
        return np.maximum(0.3 / self.history.spacing, 1e-4 * peak)

    def model(self, begin: float, end: float, factor: float, is_ahead: bool = False) -> Model:
        """For one interval, in which reports are a `factor` times as many as usual."""
        disease = self.disease
        settings = self.settings
        shape = settings.reporting.shape
        volatility, correlation = self.steps_in_beta(is_ahead)
        beta = "baseline * exp(volatility * log(drift) - caution * I)"
        events = {
            "infection": Transition("S", "E", f"({beta} * I + imports) / people"),
            "onset": Transition("E", "I", "sigma"),
            "recovery": Transition("I", "R", "alpha"),
            "waning": Transition("R", "S", "omega"),
        }
        by_site = {
            "baseline": self.baseline((begin + end) / 2),
            "volatility": settings.volatility * (disease.beta is None),
            "caution": self.caution(),
            "imports": self.imports(),
            "people": self.history.people,
            "share": settings.reporting * factor,
        }
        params: dict[str, Values] = {
            name: np.broadcast_to(x, shape).ravel() for name, x in by_site.items()
        }
        params |= {
            "sigma": disease.rate(disease.latent_days),
            "alpha": disease.rate(disease.infectious_days),
            "omega": disease.rate(disease.immune_days),
            "drift": RandomWalk(
                np.ones(self._space.size),
                volatility,
                1 / self.days_to_revert,
                correlation,
                every=min(end - begin, WEEK),
            ),
        }
        outputs = {REPORTED: "share * I" if disease.is_prevalence else "share * onset"}
        return Model(self._space, "SEIR", events, params, infected=("E", "I"), outputs=outputs)
