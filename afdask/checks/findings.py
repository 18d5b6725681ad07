"""The findings of the checks, and their record, which a cohort and a result keep in the attribute ``checks``."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from afdask.errors import counted

WARNING, NOTICE = "warning", "notice"


@dataclass(frozen=True)
class Finding:
    """One doubt about a study: `what` is wrong, `where` it is, and the `advice` that would mend it.

    The `severity` is a warning, or a notice if the fault is unlikely to spoil the result. Only `examples` may name
    samples or give their values, since a report can be asked to leave those out. A finding about particular `samples`
    is dropped once they have all left the cohort. `check` is the name of the function that made the finding, and is
    filled in by `review.py`.
    """

    where: str
    what: str
    advice: str
    examples: str = ""
    samples: list[str] = field(default_factory=list)
    severity: str = WARNING
    check: str = ""

    @property
    def described(self) -> str:
        return f"{self.what} {self.examples}".strip()

    @property
    def message(self) -> str:
        return f"{self.where}: {self.described} {self.advice}"


@dataclass(frozen=True)
class Explanation:
    """An unused column of the sample table that, as a covariate, would remove over half of a phenotype's findings.

    `without` and `adjusted` count the genes with q < 0.05 for the phenotype, before and after adjusting for the column.
    `own` counts the genes with q < 0.05 for the column itself, given the phenotypes. `declared` is how to write the
    column as a covariate, and `gaps` counts its missing values. `is_inseparable` says that the column determines the
    phenotype, so that no adjustment is possible.
    """

    phenotype: str
    column: str
    declared: str
    without: int
    adjusted: int
    own: int
    gaps: int
    is_inseparable: bool

    @property
    def is_suspect(self) -> bool:
        """Whether the column has so many findings of its own that it may be a confounder."""
        return self.own > self.without / 2


@dataclass(frozen=True)
class Review:
    """The outcome of all checks, with the numbers of `genes`, `samples` and unused `columns` that they looked at.

    `digest` identifies the cohort, so that a review is made again when the cohort has changed.
    """

    findings: list[Finding]
    explanations: list[Explanation]
    genes: int
    samples: int
    columns: int
    digest: str

    @classmethod
    def recorded(cls, attrs: Mapping[Any, Any]) -> "Review | None":
        """Return the review that a dataset's attributes hold, or None if they hold none."""
        if "checks" not in attrs:
            return None
        held = json.loads(attrs["checks"])
        held["findings"] = [Finding(**each) for each in held["findings"]]
        held["explanations"] = [Explanation(**each) for each in held["explanations"]]
        return cls(**held)

    def as_text(self) -> str:
        return json.dumps(asdict(self))

    @property
    def warnings(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == WARNING]

    @property
    def verdict(self) -> str:
        """The numbers of warnings and notices, in words."""
        warnings, notices = len(self.warnings), len(self.findings) - len(self.warnings)
        text = counted(warnings, "warning") if warnings else "no warning"
        return f"{text} and {counted(notices, 'notice')}" if notices else text

    @property
    def outcome(self) -> str:
        """The sentences on what the checks gave and on what they looked at."""
        columns = f", and {counted(self.columns, 'unused column')} of the sample table" if self.columns else ""
        looked = f"{counted(self.genes, 'gene')} in {counted(self.samples, 'sample')}{columns}"
        return f"The checks gave {self.verdict}. They looked at {looked}."
