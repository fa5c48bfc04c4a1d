"""`jaxgrid doctor`: does each backend give the right law here, and how fast?

This process opens no device. Each kind of GPU has a worker, and so have some cores, and each worker
takes the next check for its device.
"""

import argparse
import collections
import concurrent.futures
import contextlib
import pathlib
import time

from jaxgrid.cli.doctor.examiner import Examiner, WorkerLost
from jaxgrid.cli.doctor.plan import SURVEY, Check, Finding, Hardware, Verdict, checks_of
from jaxgrid.cli.doctor.report import DoctorsReport

#: No check goes on past this many seconds from the start, or past the second from its own.
SECONDS_IN_ALL = 460
SECONDS_A_CHECK = 120
#: More workers would slow each other through the caches that their cores share.
MOST_CORES = 4
ONE_CORE = Hardware("cpu", 0, "one core")


def _work_through(
    queue: collections.deque[Check],
    place: Hardware,
    examiner: Examiner,
    report: DoctorsReport,
    deadline: float,
) -> None:
    """Make checks from a queue that others may share, until it is empty or the time is up."""
    with contextlib.closing(examiner):
        while (left := deadline - time.monotonic()) > 0:
            try:
                check = queue.popleft()
            except IndexError:
                return
            try:
                finding = Finding(*examiner.ask([check, place], min(left, SECONDS_A_CHECK)))
            except WorkerLost as error:
                finding = Finding(Verdict.FAILED, str(error))
            if finding.verdict == Verdict.FAILED:
                examiner.close()  # a kernel that fails can spoil its GPU for the whole process
            report.add(check, place, finding)


def _surveyed() -> tuple[list[str], list[Hardware], int]:
    """Some lines on this machine, one of each kind of its accelerators, and its cores."""
    with contextlib.closing(Examiner()) as examiner:
        survey = examiner.ask(SURVEY, SECONDS_A_CHECK)
    if not isinstance(survey, dict):
        raise RuntimeError(f"JAX cannot list its devices: {Finding(*survey).remark}.")
    return survey["lines"], [Hardware(*place) for place in survey["accelerators"]], survey["cores"]


def run(arguments: argparse.Namespace) -> int:
    """Make the checks and print what they find. Gives 1 unless all that could run were right."""
    deadline = time.monotonic() + SECONDS_IN_ALL
    path = pathlib.Path(arguments.report).expanduser() if arguments.report else None
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise ValueError(f"--report must name a file in a folder that exists, not {path}.")
    report = DoctorsReport(path)
    machine, accelerators, cores = _surveyed()
    print("\n".join(machine), end="\n\n", flush=True)
    checks = checks_of(arguments.full)
    report.begin(machine, checks, [*accelerators, ONE_CORE])

    # An accelerator's worker needs a core too, for compiling and for its launches.
    spare_cores = max(cores - len(accelerators), 1)
    examiners = [(place, Examiner()) for place in accelerators]
    examiners += [(ONE_CORE, Examiner(core)) for core in range(min(spare_cores, MOST_CORES))]
    queues = {place: collections.deque(checks) for place, _ in examiners}
    with concurrent.futures.ThreadPoolExecutor(len(examiners)) as pool:
        try:
            working = [
                pool.submit(_work_through, queues[place], place, examiner, report, deadline)
                for place, examiner in examiners
            ]
            for each in working:
                each.result()
        finally:
            for place, examiner in examiners:
                queues[place].clear()
                examiner.kill()

    print(f"\n{report.table()}\n\n{report.summary()}")
    return 0 if report.is_sound else 1
