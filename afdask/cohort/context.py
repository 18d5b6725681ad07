"""Declare and check the options of `read_cohort`."""

import numbers
import re
from dataclasses import dataclass

from afdask.cohort.matrix.transforms import TRANSFORMS
from afdask.errors import InputError, option, require_choice
from afdask.formats.context import Context


@dataclass
class CohortContext(Context):
    """The options of the file formats, and those that say what the rows and columns mean. See `read_cohort`."""

    transform: str | None = None
    sample_column: str | None = None
    gene_column: str | None = None
    genes_in: str | None = None
    sample_pattern: str | None = None
    subject: str | None = None
    max_missing: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(option("transform"), self.transform or "none", TRANSFORMS)
        share = self.max_missing
        if isinstance(share, bool) or not isinstance(share, numbers.Real) or not 0 <= float(share) < 1:
            raise InputError(
                f"{option('max_missing')} is {share!r}, but must be a share from 0 to below 1, such as 0.3."
            )
        if self.subject is not None and not isinstance(self.subject, str):
            raise InputError(f"{option('subject')} must be the name of one column of the sample table.")
        try:
            re.compile(self.sample_pattern or "")
        except (re.error, TypeError) as error:
            raise InputError(
                f"{option('sample_pattern')} is not a regular expression ({error}). Write a backslash before each "
                "bracket, dot or backslash that stands for itself."
            ) from None
        if self.genes_in is not None:
            require_choice(option("genes_in"), self.genes_in, ("rows", "columns"))
            self.samples_in = "columns" if self.genes_in == "rows" else "rows"
