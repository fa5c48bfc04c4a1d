"""Which checks the doctor makes, and what each can find. Nothing here needs JAX."""

import enum
from typing import NamedTuple

SAMPLERS = "TauLeap", "Euler", "Exact"
BACKENDS = "kernel", "xla"
#: The names of `cases.CASES` that every sampler runs, and those too large for `Exact`.
SMALL_CASES = "one town", "grid 8 x 8", "network", "groups", "transfers", "until"
LARGE_CASES = "grid 32 x 32", "grid 48 x 48"
#: The checks that are no ensemble.
TRIAL = "first trial"
FILTER = "filter"
LIMIT = "limit"
FIT = "fit"
#: Asks a worker to describe the machine. Any other request is a `Check` and a `Hardware`.
SURVEY = "survey"
#: Each of a worker's answers begins with this, which tells it from whatever a library prints.
ANSWER = "answer "


class Check(NamedTuple):
    """One case, run in one way."""

    case: str
    #: One of `SAMPLERS`, or what stands in the report where the case has no choice of them.
    method: str
    backend: str


class Hardware(NamedTuple):
    """A device on which checks run."""

    #: As JAX has it: "cpu" or "gpu".
    platform: str
    #: The driver's number for a GPU.
    ordinal: int
    #: What the report calls it.
    title: str


class Verdict(enum.StrEnum):
    """How a check ended."""

    RIGHT = "ok"
    WRONG = "WRONG"
    FAILED = "FAILED"
    SKIPPED = "skipped"
    NOT_REACHED = "not reached"


class Finding(NamedTuple):
    """What one check found."""

    verdict: str
    #: What was compared with what, or why nothing was.
    remark: str
    #: The seconds of the first call, which compiles.
    first_seconds: float | None = None
    #: How many replicas, passes of the filter, solves or fits are done in a second after that.
    per_second: float | None = None


def checks_of(is_full: bool) -> list[Check]:
    """Those of a run, with the kernels' first, since they matter most if time runs out."""
    rows = [(TRIAL, "all")]
    if is_full:
        rows += [(case, sampler) for case in SMALL_CASES for sampler in SAMPLERS]
        rows += [(FILTER, "TauLeap"), (LIMIT, "solve"), (FIT, "calibrate")]
        rows += [(case, "TauLeap") for case in LARGE_CASES]
    else:
        rows += [(case, sampler) for case in SMALL_CASES[:2] for sampler in ("TauLeap", "Exact")]
    return [
        Check(case, method, backend)
        for backend in BACKENDS
        for case, method in rows
        if (case, backend) != (TRIAL, "xla")
    ]
