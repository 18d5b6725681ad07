"""Check for an unused column of subjects, pairs or families, whose samples are tested as independent."""

from collections.abc import Iterator

from afdask.checks.faults.groupings import strongest_grouping
from afdask.checks.faults.unused_columns import adding
from afdask.checks.findings import Finding
from afdask.checks.study import Study
from afdask.errors import option


def undeclared_subjects(study: Study) -> Iterator[Finding]:
    """Yield a warning for the likeliest column of subjects, and let the later checks allow for its groups."""
    if found := strongest_grouping(study, of_batches=False):
        study.allow_for(found.groups)
        yield Finding(
            study.column_name(found.name),
            f"{found.description} The samples are tested as independent, so p-values may be far off.",
            f"If these are subjects, pairs or families, give {option('subject', found.name)}. If they are batches, "
            f"{adding(f'{found.name}:category')}. If they are the treatments under study, nothing needs to change.",
        )
