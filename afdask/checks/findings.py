"""What the checks find, and the record of it that a cohort and a run's result keep in the attribute ``checks``."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

WARNING, NOTICE = "warning", "notice"


@dataclass(frozen=True)
class Finding:
    """`what` is wrong `where`, and the `advice` that would mend it. A notice is not likely to spoil the result.

    Only `examples` may name samples or give their values, since a report can be asked to leave those out. A finding
    that is about some `samples` lapses once they have all left the cohort. `review` fills in the name of the `check`.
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
    """A phenotype's findings `without` an unused column and `adjusted` for it, and the column's `own` findings.

    `declared` is the column as a covariate. With `is_inseparable`, the phenotype is constant within its levels.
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
        """Whether the column has many findings of its own, beyond the phenotypes."""
        return self.own > self.without / 2


@dataclass(frozen=True)
class Review:
    """The outcome of all checks on so many `genes`, `samples` and unused `columns`. `digest` identifies the study."""

    findings: list[Finding]
    explanations: list[Explanation]
    genes: int
    samples: int
    columns: int
    digest: str

    @classmethod
    def recorded(cls, attrs: Mapping[Any, Any]) -> "Review | None":
        """Return the review that these attributes hold. Those of earlier releases hold none."""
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
