"""Which program a sampler's test runs.

A method chooses among several programs by the model, so a test can move from one to another and go
on passing, while the first is left untested. A test of a law therefore names its programs, as in
`@pytest.mark.runs("kernel by site")`, and fails if any other ran.
"""

import dataclasses
import functools

import jaxgrid as jg
from jaxgrid.engines.kernels.exact import sites_are_apart, works_by_site

#: By the class of the sampler.
NAMES = {
    "KernelLeap": "kernel leap",
    "KernelEuler": "kernel Euler",
    "KernelExact": "kernel direct",
    "Leap": "XLA leap",
    "ChainBinomial": "XLA Euler",
    "Direct": "XLA direct",
    "OnSites": "XLA by site",
    "Plain": "XLA plain",
    "CohortLeap": "cohorts",
    "OnCarriers": "carriers",
    "OnIndividuals": "individuals",
}
PROGRAMS = {*NAMES.values(), "kernel by site", "kernel apart"}


@dataclasses.dataclass
class Record:
    """What the present test has done so far."""

    programs: set = dataclasses.field(default_factory=set)
    has_checked_a_law: bool = False

    def clear(self):
        self.programs.clear()
        self.has_checked_a_law = False

    def complaint(self, meant):
        """What is wrong, for a test that names the programs in `meant`. None if nothing is."""
        if meant - PROGRAMS:
            return f"There is no program called {sorted(meant - PROGRAMS)}."
        if meant and not (self.programs and self.programs <= meant):
            return f"It means to run {sorted(meant)}, and ran {sorted(self.programs)}."
        if not meant and self.has_checked_a_law and self.programs:
            return f"It checks a law of {sorted(self.programs)}. Say so with pytest.mark.runs."
        return None


record = Record()


def name_of(sampler, problem):
    name = NAMES[type(sampler).__name__]
    if name == "kernel direct" and works_by_site(problem):
        return "kernel by site"
    if name == "kernel direct" and sites_are_apart(problem):
        return "kernel apart"
    return name


def _recording(choose):
    @functools.wraps(choose)
    def sampler(method, problem):
        chosen = choose(method, problem)
        record.programs.add(name_of(chosen, problem))
        return chosen

    return sampler


def start_recording():
    for method in (jg.TauLeap, jg.Euler, jg.Exact):
        method.sampler = _recording(method.sampler)
