"""Contact between people who spend part of their time away from home."""

import copy
from typing import Any

import numpy as np
import scipy.sparse

from jaxgrid.core import checks
from jaxgrid.core.text import folded
from jaxgrid.formula import build
from jaxgrid.formula.tree import Expression
from jaxgrid.model.contact import Contact, Meeting
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.network import Network, as_matrix, is_scheduled, on_one_pattern
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.transmission import Mixing

#: What tables call the two ends of a link or a journey.
ENDS = (
    ("from", "to"),
    ("source", "target"),
    ("home", "work"),
    ("residence", "workplace"),
    ("origin", "destination"),
)
# Published shares are rounded, so a row may miss 1 by this much.
ROUNDING = 0.02
#: The parameter that holds the shares, where they change.
SHARES = "commuting.shares"
#: The parameter that holds the time away, where that was given by group.
AWAY = "commuting.away"
USUAL_TIME_AWAY = 1 / 3


class Commuting(Contact):
    """Residents of i spend the share `shares[i, j]` of their time in j, and meet whoever is there.

    The force at i is β Σ_j shares[i, j] (Σ_k shares[k, j] I_k) / (Σ_k shares[k, j] B_k). Nobody
    changes home, and everyone has contacts at rate β wherever they are.

    Parameters
    ----------
    shares
        A site-by-site matrix, dense or sparse, whose rows sum to 1. A DataFrame, or a dict of
        dicts, is matched to a network's names. A `Schedule` of such matrices changes over time.

    Examples
    --------
    >>> suburb_and_city = Commuting([[0.7, 0.3], [0.05, 0.95]])
    """

    timetable: Any = None

    def __init__(self, shares: Any) -> None:
        tables = list(shares.values) if is_scheduled(shares) else [labels.as_frame(shares)]
        self.axes = labels.axis_labels(tables[0])
        self.kernel = self._checked(tables[0])
        if is_scheduled(shares):
            if any(labels.axis_labels(table) != self.axes for table in tables):
                raise ValueError("shares: the tables of a Schedule must list the sites alike.")
            self.timetable = shares.replacing(values=list(map(self._checked, tables)))
            self.kernel = on_one_pattern(self.timetable.values)[0]

    def _checked(self, table: object) -> scipy.sparse.csr_array:
        """The shares as a sparse matrix, with rows that sum to exactly 1."""
        matrix = as_matrix("shares", table)
        sums = matrix.sum(axis=1)
        at_fault = np.flatnonzero(abs(sums - 1) > ROUNDING).tolist()
        if len(at_fault):
            row = at_fault[0]
            site = row if self.axes[0] is None else self.axes[0][row]
            raise ValueError(
                f"shares: row {site!r} sums to {sums[row]:g}, not 1. A row holds all of a "
                "resident's time, with that at home on the diagonal. For counts of commuters, use "
                "Commuting.from_flows."
            )
        sums[abs(sums - 1) < 1e-12] = 1  # so that shares which were written out read back the same
        return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / sums) @ matrix)

    @classmethod
    def from_flows(
        cls,
        table: object,
        population: object,
        away: float | str | Parameter = 1 / 3,
        *,
        source: str | None = None,
        target: str | None = None,
        count: str | None = None,
    ) -> "Commuting":
        """From counts of commuters, each of whom spends the share `away` of their time at work.

        Parameters
        ----------
        table
            A pandas table with a row for each home and workplace, or a matrix with a row for each
            home. Those who work where they live are passed over.
        population
            The residents of each site. A Series or a dict names the sites.
        away
            A number from 0 to 1. Or a parameter's name, which the model then has, at 1/3 unless its
            `params` say otherwise; that can be fitted, scheduled and given by group. Or a `By` or a
            `Schedule`, which becomes the parameter `"commuting.away"`.
        source, target, count
            The table's columns of homes, workplaces and commuters, where their names do not tell.

        Examples
        --------
        >>> import pandas as pd
        >>> flows = pd.DataFrame({"home": ["suburb"], "work": ["city"], "people": [600]})
        >>> Commuting.from_flows(flows, {"suburb": 1000, "city": 5000}).shares.toarray().round(2)
        array([[0.8, 0.2],
               [0. , 1. ]])
        """
        given = labels.kept("population", population)
        names = given.labels if isinstance(given, labels.Labelled) else None
        people = np.asarray(checks.non_negative("population", np.asarray(given)), float).ravel()
        flows = _flows(labels.as_frame(table), names, len(people), source, target, count)
        commuters = flows.sum(axis=1)
        at_fault = np.flatnonzero(commuters > people).tolist()
        if len(at_fault):
            k = at_fault[0]
            raise ValueError(
                f"table: {commuters[k]:,.0f} commute from site {names[k] if names else k!r}, "
                f"which has only {people[k]:,.0f} residents."
            )
        each = 1 / np.where(people > 0, people, 1)
        if isinstance(away, str | Parameter):
            rule: Commuting = Commuters(scipy.sparse.diags_array(each) @ flows, away)
        else:
            each = each * _time_away(away)
            at_home = scipy.sparse.diags_array(np.maximum(1 - each * commuters, 0))
            rule = cls(scipy.sparse.diags_array(each) @ flows + at_home)
        rule.axes = names, names
        return rule

    @property
    def shares(self) -> scipy.sparse.csr_array:
        """In the order in which the sites were given."""
        return self.kernel.copy()

    def laid_on(self, space: Space) -> Contact:
        if space.names is None or self.axes[0] is None:
            if self.kernel.shape[0] != space.size:
                raise ValueError(
                    f"shares is for {self.kernel.shape[0]:,} sites, and {space!r} has "
                    f"{space.size:,}."
                )
            if self.axes[0] != self.axes[1]:
                raise ValueError("shares must list the same sites in its rows and its columns.")
        laid = super().laid_on(space)
        if self.timetable is not None:
            layers = [
                labels.square_in_order("shares", layer, self.axes, space.names).T.tocsr()
                for layer in self.timetable.values
            ]
            laid.tables = {SHARES: self.timetable.replacing(values=on_one_pattern(layers)[1])}
        return laid

    def has_timetable_of(self, other: "Commuting") -> bool:
        """Whether two rules with a `Schedule` have the same shares at all times."""
        ours = self.timetable
        theirs = other.timetable
        if ours is theirs:
            return True
        if checks.is_traced(ours.times, theirs.times):
            return False
        if (self.axes, ours.period) != (other.axes, theirs.period):
            return False
        if not np.array_equal(ours.times, theirs.times):
            return False
        return all((a != b).nnz == 0 for a, b in zip(ours.values, theirs.values))

    def reading(self, parameter: str) -> "Commuting":
        """This laid rule, with its schedule under another parameter's name."""
        (schedule,) = self.tables.values()
        renamed = copy.copy(self)
        renamed.tables = {parameter: schedule}
        return renamed

    def __repr__(self) -> str:
        return "Commuting(<shares>)"

    @property
    def mixing(self) -> Mixing:
        return Mixing.COMMUTING

    def force_tree(self, meeting: Meeting) -> Expression:
        infectious_there = self.scattered(meeting.infectious)
        people_there = self.scattered(meeting.population)
        return self.gathered(build.ratio(infectious_there, people_there))


class Commuters(Commuting):
    """Commuting whose time away is a parameter, and so may differ by site and by group.

    With F[i, j] the share of i's residents who work in j, and a the time away, the shares of time
    are a F off the diagonal, and the rest on it. Each group travels by its own shares.
    """

    def __init__(self, fractions: object, away: str | Parameter) -> None:
        self.kernel = scipy.sparse.csr_array(fractions)
        self.away = away if isinstance(away, str) else AWAY
        self.brings = USUAL_TIME_AWAY if isinstance(away, str) else away

    @property
    def params(self) -> dict[str, Any]:
        return {str(self.away): self.brings}

    @property
    def shares(self) -> scipy.sparse.csr_array:
        raise ValueError(f"The shares depend on the model's parameter {self.away!r}.")

    def __repr__(self) -> str:
        return f"Commuting(<flows>, away={self.away!r})"

    @property
    def mixing(self) -> Mixing:
        return Mixing.TIME_AWAY

    @property
    def _time_at_home(self) -> Expression:
        """The share of each cell's time that is not spent at another site."""
        commuters = self.gathered(build.ONE)
        return build.maximum(1 - build.parameter(str(self.away)) * commuters, 0)

    def present(self, residents: Expression) -> Expression:
        """How many are at each site and in each group, on average over a day."""
        visitors = self.scattered(build.parameter(str(self.away)) * residents)
        return residents * self._time_at_home + visitors

    def felt(self, force: Expression) -> Expression:
        """The force on each site's residents, from the force on those who are present there."""
        abroad = build.parameter(str(self.away)) * self.gathered(force)
        return force * self._time_at_home + abroad

    def force_tree(self, meeting: Meeting) -> Expression:
        prevalence = build.ratio(self.present(meeting.infectious), self.present(meeting.population))
        return self.felt(prevalence)


def _time_away(away: object) -> float:
    """A plain `away=`, checked to be one share."""
    share = checks.non_negative("away", away)
    if checks.is_traced(share) or share.shape != () or share > 1:
        raise ValueError(
            f"away must be one number from 0 to 1, a jg.By or a parameter's name, not "
            f"{checks.brief(away)}."
        )
    return float(share)


def _column(argument: str, given: str | None, likely: list[Any], table: Any) -> str:
    """The column that the user named, or else the only `likely` one."""
    if given is None and len(likely) != 1:
        raise ValueError(f"table: pass {argument}=, one of the columns {list(table.columns)}.")
    return likely[0] if given is None else given


def _flows(
    table: Any,
    names: tuple[Any, ...] | None,
    sites: int,
    source: str | None,
    target: str | None,
    count: str | None,
) -> scipy.sparse.csr_array:
    """The commuters between distinct sites, with a row for each home."""
    columns = list(table.columns) if labels.is_frame(table) else []
    words_for_home, words_for_place = zip(*ENDS)
    homes = [column for column in columns if folded(column) in words_for_home]
    places = [column for column in columns if folded(column) in words_for_place]
    has_text = bool(columns) and any(kind.kind not in "iuf" for kind in table.dtypes)
    is_matrix = not (columns and (homes and places or has_text or source or target or count))
    if names is None and (has_text or is_matrix and labels.axis_labels(table)[0] is not None):
        raise ValueError("population must name its sites as table does: pass a Series or a dict.")
    if is_matrix:
        if np.shape(table) != (sites, sites):
            raise ValueError(
                f"table must have a row and a column for each of the {sites:,} sites, not shape "
                f"{np.shape(table)}. For a list of flows pass source= and target=."
            )
        return Network(table, names).rates
    source = _column("source", source, homes, table)
    target = _column("target", target, places, table)
    count = _column("count", count, [c for c in columns if c not in (source, target)], table)
    return Network.from_edges(table, source, target, count, names=names or range(sites)).rates
