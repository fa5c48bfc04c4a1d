"""A problem's `until` as a tree for C++."""

import functools

from jaxgrid.core.checks import Values
from jaxgrid.engines.kernels.exactly import SPLIT_MASKS, Exactly
from jaxgrid.engines.kernels.leaves import NOW
from jaxgrid.formula import build
from jaxgrid.formula.cpp import Read
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.exact import Split, evaluate_exactly
from jaxgrid.formula.tree import Expression, Kind, Name, terms_of
from jaxgrid.system.inputs import TIME
from jaxgrid.system.reports import totals_of


class Totals:
    """The total of each key of the results, at the time `NOW`.

    Parameters
    ----------
    exactly
        Gives the fields of the problem and the replica.
    are_running
        Whether the sampler keeps each row's total up to date, so that no pass is needed.
    """

    def __init__(self, exactly: Exactly, are_running: bool) -> None:
        self.exactly = exactly
        self.leaves = exactly.leaves
        self.system = exactly.leaves.system
        self.held = exactly.held
        self.are_running = are_running

    def _rows_of(self, key: str) -> list[int]:
        """The places of the rows that add up to a compartment or a tally."""
        return [self.leaves.rows[part] for part in self.system.parts_of(key)]

    def rounded(self, key: str) -> Expression:
        """In floats, for a compartment, a tally, a latent value or a plain sum of those."""
        if key in self.system.outputs:
            terms = terms_of(self.system.outputs[key])
            return build.added(self.rounded(term.name) for term in terms)
        if key not in self.leaves.rows:  # no event changes it
            return self.leaves.from_jax(totals_of(self.leaves.problem, {key: self.held[key]})[key])
        if self.are_running:
            return build.added(Read.of(f"(float)running_totals[{k}]") for k in self._rows_of(key))
        field = build.added(map(self.leaves.in_row, self.system.parts_of(key)))
        return build.total_over_cells(field)

    def exact(self, key: str) -> Split:
        """For any key, with no count rounded."""
        leaves = self.leaves
        formula = self.system.outputs.get(key)
        if formula is not None and terms_of(formula):
            return functools.reduce(Split.plus, [self.exact(x.name) for x in terms_of(formula)])
        if formula is not None:
            field = evaluate_exactly(formula, self.exactly.field, leaves.inside)
            return field if key in self.system.keys_without_field else field.total(leaves.inside)
        if key in self.system.latent_sizes:
            return Split.of(self.rounded(key))
        if key not in leaves.rows:
            return Split(
                *map(leaves.from_jax, Split.of(self.held[key]).total(leaves.problem.inside))
            )
        if not self.are_running:
            return self.exactly.field(Name(key, Kind.COUNT)).total(leaves.inside)
        running = " + ".join(f"running_totals[{row}]" for row in self._rows_of(key))
        return Split(*(Read.of(f"(float)(({running}) & {mask})") for mask in SPLIT_MASKS))


def until_holds(exactly: Exactly, has_running_totals: bool) -> Expression:
    """The test that the problem's condition holds, at the time `NOW`."""
    leaves = exactly.leaves
    condition = leaves.problem.until
    if condition is None:
        return build.ZERO > 0
    totals = Totals(exactly, has_running_totals)
    total_of = totals.exact if condition.needs_exact_counts else totals.rounded
    readings: dict[str, Values] = {TIME: leaves.on_the_clock(NOW)}
    for key in sorted(condition.keys):
        readings[key] = total_of(key)
    for name in sorted(condition.parameters):
        readings[name] = leaves.entries(name).at("0")
    for name, number in condition.numbers.items():
        readings[name] = leaves.from_jax(number)

    def lookup(name: Name) -> Values:
        return readings[TIME if name.kind is Kind.TIME else name.name]

    if condition.needs_exact_counts:
        return abs(evaluate_exactly(condition.tree, lookup).value) > 0
    return abs(evaluate(condition.tree, Scope(lookup))) > 0
