"""Check for gene names that a spreadsheet has turned into dates, or that mark a protein as a contaminant."""

from collections.abc import Iterator

from afdask.checks.findings import Finding
from afdask.checks.study import Inputs, Study
from afdask.cohort.genes.names import date_like, fitting
from afdask.errors import some


def gene_names(study: Study, inputs: Inputs) -> Iterator[Finding]:
    """Yield a warning for the names that look like dates, and one for those that mark contaminants."""
    names = inputs.read.layout.genes
    if dates := date_like(names):
        yield Finding(
            study.matrix_name,
            f"gene names look like dates: {some(dates)}. Spreadsheets do that to names such as SEPT2 and MARCH1. "
            "They are kept as they are, and will match no symbol.",
            "Restore them from the original file.",
        )
    if contaminants := fitting(names, r"CON__[^\0]*"):
        what = f"{some(contaminants)} are marked as contaminants, but are kept as genes."
        yield Finding(study.matrix_name, what, "To leave them out, remove them from the matrix.")
