"""Check for an unused column of a few large groups, such as sites, that the genes and a phenotype both follow."""

from collections.abc import Iterator

from afdask.checks.faults.groupings import strongest_grouping
from afdask.checks.faults.unused_columns import adding
from afdask.checks.findings import Finding
from afdask.checks.study import Study


def unadjusted_batches(study: Study) -> Iterator[Finding]:
    """Yield a warning for the likeliest column of batches, unless `unused_columns` has warned of it."""
    found = strongest_grouping(study, of_batches=True)
    if found and not study.has_warned("unused_columns", where=f'"{found.name}"'):
        yield Finding(
            study.column_name(found.name),
            f"{found.description} So a gene can seem tied to a phenotype only because both differ between the groups.",
            f"To compare samples within their groups, {adding(f'{found.name}:category')}.",
        )
