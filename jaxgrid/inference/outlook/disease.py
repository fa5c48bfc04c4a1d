"""The model of each place, and the several settings of it that a forecast averages over.

Each pair of a setting and a place is a site of one model, with no links between them. Time is in
days. The reports are a share of the onsets, or of those who are ill.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxgrid.core.checks import Values
from jaxgrid.engines.methods import Euler
from jaxgrid.inference.outlook.series import YEAR, PastCounts
from jaxgrid.model.events import Transition
from jaxgrid.model.model import Model
from jaxgrid.space.network import Network
from jaxgrid.system.parameters.latent import RandomWalk

#: The standard deviation of a day's step in log β, and what each setting multiplies it by.
VOLATILITY = 0.075
VOLATILITY_FACTORS = (0.6, 1.4)
#: The days in which log β is drawn back to its usual value, and to the mean of all places.
DAYS_TO_REVERT = 20.0
DAYS_TO_CONVERGE = 7.0
#: That of two places' steps in the future.
CORRELATION = 0.4
#: In each setting, the share of the people who were infected in the worst year so far. A shorter
#: history need not hold a worst year, and so takes less.
WORST_YEAR_ATTACKS = (0.1, 0.4)
ATTACKS_SO_FAR = (0.0, 0.1)
#: How much of the season of earlier years each setting expects again.
SEASON_STRENGTHS = (0.0, 1.0)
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
    def of(cls, history: PastCounts, disease: Disease) -> "Settings":
        """Every combination of a volatility, a season's strength and a worst year's size."""
        has_a_year = np.ptp(history.days) >= YEAR
        attacks = WORST_YEAR_ATTACKS if has_a_year else ATTACKS_SO_FAR
        strengths = SEASON_STRENGTHS if has_a_year else (0.0,)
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

    Attributes
    ----------
    infections
        In each setting, row and place, as the counts imply them.
    susceptible
        Likewise, the share of the people at the row's end.
    """

    def __init__(self, history: PastCounts, disease: Disease, settings: Settings) -> None:
        self.history = history
        self.disease = disease
        self.settings = settings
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
        self._growth, self._weights = history.growth()

    def baseline(self, day: float) -> BySite:
        """The β to which transmission is drawn back.

        It holds cases level at the usual share of susceptible, times what the season was in
        earlier years.
        """
        disease = self.disease
        history = self.history
        if disease.beta is not None:
            return np.full(self.settings.reporting.shape, disease.beta)
        last_year = history.days > history.days[-1] - YEAR
        usual = self.susceptible[:, last_year].mean(axis=1)
        level = disease.beta_for(np.zeros(())) / usual
        together = self.susceptible @ history.people / history.people.sum()
        excess = np.log(disease.beta_for(self._growth) / disease.beta_for(np.zeros(())))
        excess = excess - np.log(together[:, :-1] / together.mean(axis=1, keepdims=True))
        season = [history.seasonal_mean(own, self._weights, day) for own in excess]
        return level * np.exp(self.settings.season_strength * np.array(season)[:, None])

    def imports(self) -> BySite:
        """Infections from outside in a day, which let an epidemic begin again."""
        if self.disease.imports is not None:
            return np.full(self.settings.reporting.shape, self.disease.imports)
        peak = (self.infections / self.history.spans[:, None]).max(axis=1)
        return np.maximum(0.3 / self.history.spacing, 1e-4 * peak)

    def model(self, begin: float, end: float, factor: float, correlation: float = 0.0) -> Model:
        """For one interval, in which reports are a `factor` times as many as usual."""
        disease = self.disease
        settings = self.settings
        shape = settings.reporting.shape
        events = {
            "infection": Transition(
                "S", "E", "(baseline * drift**volatility * I + imports) / people"
            ),
            "onset": Transition("E", "I", "sigma"),
            "recovery": Transition("I", "R", "alpha"),
            "waning": Transition("R", "S", "omega"),
        }
        by_site = {
            "baseline": self.baseline((begin + end) / 2),
            "volatility": settings.volatility * (disease.beta is None),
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
                VOLATILITY,
                1 / DAYS_TO_REVERT,
                correlation,
                every=min(end - begin, 7.0),
            ),
        }
        outputs = {REPORTED: "share * I" if disease.is_prevalence else "share * onset"}
        return Model(self._space, "SEIR", events, params, infected=("E", "I"), outputs=outputs)
