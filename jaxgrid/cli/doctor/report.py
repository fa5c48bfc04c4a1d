"""The doctor's findings as Markdown, in a table that can go in a manual or a bug report."""

import collections
import os
import pathlib
import threading

from jaxgrid.cli.doctor.plan import BACKENDS, Check, Finding, Hardware, Verdict

NOT_YET = Finding(Verdict.NOT_REACHED, "the time ran out, or the doctor was stopped")
LEGEND = (
    "Each figure is replicas a second by the wall's clock, at the fastest of several calls; for "
    "the filter it is passes, for the limit solves, and for the fit whole fits. "
    "In brackets are the seconds of the first "
    "call, which compiles. A cell with a figure met its known answer."
)


def _three_digits(number: float) -> str:
    """Such as 12,300 or 0.456."""
    rounded = float(f"{number:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def _cell(finding: Finding | None) -> str:
    """One check in the table."""
    if finding is None:
        return ""
    if finding.verdict != Verdict.RIGHT:
        return finding.verdict
    speed = finding.verdict if finding.per_second is None else _three_digits(finding.per_second)
    return f"{speed} ({finding.first_seconds:.1f} s)"


def _title(check: Check, place: Hardware) -> str:
    """What was checked, how and where."""
    return f"{check.case}, {check.method}, {check.backend} on {place.title}"


class DoctorsReport:
    """All that has been found so far. Several threads may add to it.

    Parameters
    ----------
    path
        The file that is written anew after each finding, if any.
    """

    def __init__(self, path: pathlib.Path | None) -> None:
        self.path = path
        self.machine: list[str] = []
        self.findings: dict[tuple[Check, Hardware], Finding] = {}
        self._adding = threading.Lock()
        self._write()

    def begin(self, machine: list[str], checks: list[Check], places: list[Hardware]) -> None:
        """Note some lines on the machine, and that each check is to be made in each place."""
        self.machine = machine
        self.findings = {(check, place): NOT_YET for place in places for check in checks}
        self._write()

    def add(self, check: Check, place: Hardware, finding: Finding) -> None:
        """Print a finding, and keep it."""
        with self._adding:
            self.findings[check, place] = finding
            self._write()
            print(f"{finding.verdict:8}{_title(check, place)}: {finding.remark}", flush=True)

    @property
    def is_sound(self) -> bool:
        """Whether some check passed, and every other either did or lacked a package."""
        verdicts = {finding.verdict for finding in self.findings.values()}
        return verdicts - {Verdict.SKIPPED} == {Verdict.RIGHT}

    def table(self) -> str:
        """A row for each case and method, and a column for each device and backend."""
        rows = dict.fromkeys((check.case, check.method) for check, _ in self.findings)
        places = dict.fromkeys(place for _, place in self.findings)
        columns = [(place, backend) for place in places for backend in BACKENDS]
        header = ["case", "method", *(f"{place.title}: {backend}" for place, backend in columns)]
        lines = [header, ["---"] * len(header)]
        for case, method in rows:
            cells = [case, method]
            for place, backend in columns:
                cells.append(_cell(self.findings.get((Check(case, method, backend), place))))
            lines.append(cells)
        return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)

    def summary(self) -> str:
        """How many checks had each verdict, and the reason for each that did not pass."""
        verdicts = collections.Counter(finding.verdict for finding in self.findings.values())
        counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
        titles = collections.defaultdict(list)
        for (check, place), finding in self.findings.items():
            if finding.verdict != Verdict.RIGHT:
                titles[finding.verdict, finding.remark].append(_title(check, place))
        lines = [f"Checks: {counts or 'none yet'}."]
        for (verdict, remark), checks in titles.items():
            # Backticks keep a compiler's message from being read as Markdown.
            reason = remark.replace("`", "'")
            lines.append(f"\n- **{verdict}**, as `{reason}`: {'; '.join(checks)}.")
        return "\n".join(lines)

    def _write(self) -> None:
        """Replace the file in one step, so that a kill leaves a whole report."""
        if self.path is None:
            return
        machine = "\n".join(f"- {line}" for line in self.machine)
        parts = "# jaxgrid doctor", machine, self.table(), LEGEND, self.summary()
        draft = self.path.with_name(f"{self.path.name}.partial")
        draft.write_text("\n\n".join(parts) + "\n", "utf-8")
        os.replace(draft, self.path)
