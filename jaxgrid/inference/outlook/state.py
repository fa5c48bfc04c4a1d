"""What one week's forecast hands to the next: its particles, and the counts as it saw them.

The particles are those of a few intervals before the end, since the latest counts are revised. The
counts show by how much, and so how complete a new count is.
"""

import dataclasses
import os
import pathlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgrid.core import archive
from jaxgrid.inference.outlook.disease import Settings
from jaxgrid.inference.outlook.series import PastCounts
from jaxgrid.inference.outlook.tracking import PlaceParticles

KIND = "outlook state"
VERSION = 1
#: So many of the latest intervals are filtered again in the next forecast.
OPEN_INTERVALS = 3
#: The first reports of so many intervals are remembered.
MOST_FIRST_REPORTS = 12
#: Particles are dropped if the counts before them have moved by this share.
MOST_CHANGE = 0.25


class Carried(NamedTuple):
    """What the file of `state=` holds."""

    #: All that must be the same for the particles to be used: the places and the disease.
    setting: dict[str, object]
    particles: PlaceParticles
    reporting: Float[np.ndarray, "settings places"]
    #: The days before the particles', with their counts and what was expected of each.
    days: np.ndarray
    counts: Float[np.ndarray, "times places"]
    fitted: Float[np.ndarray, "times places"]
    #: Each day that was once the last, with its counts at that time.
    first_days: np.ndarray
    first_counts: Float[np.ndarray, "times places"]

    @classmethod
    def read(cls, path: str | os.PathLike[str] | None) -> "Carried | None":
        """None where there is no file yet."""
        if path is None or not pathlib.Path(path).expanduser().exists():
            return None
        contents = archive.FIT.read(path)
        if contents.get("kind") != KIND:
            raise ValueError(f"{path} holds no state of a forecast. Name another file.")
        if contents["version"] > VERSION:
            raise ValueError(f"{path} was written by a newer jaxgrid; upgrade to read it.")
        contents["particles"] = PlaceParticles(*contents["particles"])
        return cls(*(contents[name] for name in cls._fields))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Replace the file, all at once."""
        archive.FIT.write(path, {"kind": KIND, "version": VERSION} | self._asdict())

    def still_holds(
        self, setting: dict[str, object], history: PastCounts, settings: Settings
    ) -> bool:
        """Whether a filter of these data may go on from the particles."""
        if setting != self.setting or settings.reporting.shape != self.reporting.shape:
            return False
        if not np.isin(self.days, history.days[:-1]).all() or not len(self.days):
            return False
        now = history.counts[np.isin(history.days, self.days)]
        revised = np.abs(np.nan_to_num(now) - np.nan_to_num(self.counts)).sum(axis=0)
        is_revised = revised > MOST_CHANGE * np.nansum(self.counts, axis=0) + 20
        return not is_revised.any()

    def particles_for(self, settings: Settings) -> PlaceParticles:
        """The particles, on the scale that the counts now imply."""
        return self.particles.on_another_scale(self.reporting / settings.reporting)

    def completeness(self, history: PastCounts, usual: float) -> float:
        """The share of its final value that a count had at first. `usual` counts once."""
        is_settled = np.isin(self.first_days, history.days[:-1])
        first = self.first_counts[is_settled]
        now = history.counts[np.isin(history.days, self.first_days[is_settled])]
        both = ~np.isnan(first + now)
        shares = (np.where(both, first, 0).sum(axis=1) + 10 * usual) / (
            np.where(both, now, 0).sum(axis=1) + 10
        )
        return float(np.clip(np.median([usual, *shares]), 0.2, 1))


def first_reports(history: PastCounts, carried: Carried | None) -> tuple[np.ndarray, np.ndarray]:
    """The latest days that were once the last, today's among them, and their counts at the time."""
    days = history.days[-1:]
    counts = history.counts[-1:]
    if carried is not None:
        is_earlier = carried.first_days < history.days[-1]
        days = np.append(carried.first_days[is_earlier], days)
        counts = np.vstack([carried.first_counts[is_earlier], counts])
    return days[-MOST_FIRST_REPORTS:], counts[-MOST_FIRST_REPORTS:]


def setting_of(places: list[str], history: PastCounts, *others: object) -> dict[str, object]:
    """As JSON values."""
    described = [dataclasses.asdict(x) if dataclasses.is_dataclass(x) else x for x in others]  # type: ignore[arg-type]
    return {"places": places, "people": history.people.tolist(), "others": described}
