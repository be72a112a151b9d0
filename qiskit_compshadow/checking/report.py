"""What a check returns and writes. Nothing in it comes from the user's account."""

import json
import textwrap
from dataclasses import asdict, dataclass
from pathlib import Path

from ..storage.files import write_atomically
from .findings import Findings
from .verdicts import Verdict


@dataclass(frozen=True, repr=False)
class CheckReport:
    """The outcome of `check_backend`. It prints as a list of verdicts.

    Attributes:
        backend: The device's name.
        simulated: Whether the device is a simulation.
        date: When the check was finished, in UTC.
        versions: The version of this package and of each Qiskit package, by name.
        shots: Every shot that the check took.
        verdicts: For each assumption its `name`, its `outcome` and a `detail`.
        findings: The numbers behind the verdicts.
    """

    backend: str
    simulated: bool
    date: str
    versions: dict[str, str]
    shots: int
    verdicts: tuple[Verdict, ...]
    findings: Findings

    @property
    def failures(self) -> list[str]:
        """The names of the assumptions that do not hold."""
        return [verdict.name for verdict in self.verdicts if verdict.outcome == "FAIL"]

    @property
    def passed(self) -> bool:
        """Whether no assumption failed."""
        return not self.failures

    @property
    def title(self) -> str:
        """The device, the date and the size of the check."""
        device = f"{self.backend}, a simulation" if self.simulated else self.backend
        return f"Check of {device}, on {self.date} with {self.shots:,} shots"

    def __repr__(self) -> str:
        """The title, a wrapped line for each verdict, and a summary of the failures."""
        lines = [self.title, ""]
        for name, outcome, detail in self.verdicts:
            start = f"{outcome:<8}{name:<20}"
            indent = " " * len(start)
            lines.append(textwrap.fill(detail, 100, initial_indent=start, subsequent_indent=indent))
        summary = f"Failed: {', '.join(self.failures)}." if self.failures else "No fault was found."
        return "\n".join([*lines, "", summary])


def write_report(report: CheckReport, folder: Path) -> None:
    """Write report.txt, report.json and report.png."""
    from .plot import draw_findings

    write_atomically(folder / "report.txt", f"{report}\n")
    numbers = asdict(report) | {"verdicts": [verdict._asdict() for verdict in report.verdicts]}
    write_atomically(folder / "report.json", json.dumps(numbers) + "\n")
    draw_findings(report.findings, report.title).savefig(folder / "report.png", dpi=110)
