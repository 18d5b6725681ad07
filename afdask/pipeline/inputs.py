"""`read_cohort` and `import_cohort`: the inputs are read, and then the study is checked."""

from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from afdask.checks.review import Tell, reviewed
from afdask.cohort.checked import CheckedCohort, read_with
from afdask.cohort.context import CohortContext
from afdask.cohort.samples.specs import Names
from afdask.cohort.store import import_with, open_cohort
from afdask.factors.add import add_factors
from afdask.factors.controls import read_controls
from afdask.storage.location import Location, Where


def read_cohort(
    expression: Any,
    samples: Any = None,
    phenotypes: Names = (),
    covariates: Names = (),
    *,
    transform: str | None = None,
    layer: str | None = None,
    scratch: Where | None = None,
    sample_column: str | None = None,
    gene_column: str | None = None,
    genes_in: str | None = None,
    sheet: str | None = None,
    samples_sheet: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    subject: str | None = None,
    max_missing: float = 0.2,
    sample_pattern: str | None = None,
) -> xr.Dataset:
    """Read measurements and a sample table, join them by identifier, and check them.

    What the checks doubt is issued as warnings. `check` gives the same findings as a table.

    Parameters
    ----------
    expression
        Genes by samples, either way round, or a long table. A path or URL of delimited text, GCT, a workbook, Parquet,
        h5ad, Zarr, an R data file or a GEO series matrix; or a DataFrame of pandas or Dask, a DataArray, a Dataset
        or an AnnData.
    samples
        One row for each sample: a path, URL or DataFrame, also of SPSS, Stata or SAS. A list of tables is joined
        through the columns that they share. Optional where `expression` carries one.
    phenotypes
        A list or a comma-separated string of ``NAME``, ``NAME:continuous``, ``NAME:count``, ``NAME:binary``,
        ``NAME:binary=LEVEL``, ``NAME:ordinal``, ``NAME:ordinal=LOW<MID<HIGH``, ``NAME:category=REFERENCE``,
        ``TIME+EVENT:survival``, ``TIME+EVENT:survival=LEVEL``, or ``ENTRY+EXIT+EVENT:survival`` for delayed entry.
    covariates
        Likewise, of ``NAME``, ``NAME:category``, ``NAME:continuous``, or ``NAME:spline`` for a curve.
    transform
        ``"counts"`` for read counts, ``"intensity"`` for raw intensities, or ``"log2"``, ``"log-cpm"`` or
        ``"inverse-normal"``.
    layer
        What holds the measurements: an AnnData's layer or ``"raw"``, a Dataset's variable, an R object or a long
        table's column.
    scratch
        A folder or URL that all workers see, where tasks put the numbers of a matrix over 200 MB. By default a
        temporary folder, which is removed when Python exits.
    sample_column, gene_column
        The sample table's column of identifiers, and the matrix's column of gene names.
    genes_in
        ``"rows"`` or ``"columns"``, where identifiers match both ways.
    sheet, samples_sheet
        The sheet of a workbook, or the member of a SAS transport file, that holds the matrix, and that of the sample
        table. `samples_sheet` also names an R data frame, and may be a list. Without `samples`, it refers to the
        matrix's own file.
    encoding
        The code page of text that is not Unicode.
    decimal
        ``"."`` or ``","``, where values such as ``1,234`` leave it open.
    subject
        The column that says whose sample it is, where subjects, pairs or families have several.
    max_missing
        The share of samples in which a tested gene may be missing.
    sample_pattern
        A regular expression. The matrix's names that match it whole are the samples, and its first group is the
        identifier.

    Returns
    -------
    xarray.Dataset
        The cohort. Its ``expression`` (gene, sample) is lazy if it is large or was given lazily, and its
        ``notices`` attribute lists every decision taken on the way.

    Examples
    --------
    >>> import afdask, pandas as pd
    >>> matrix = pd.DataFrame([[7.1, 8.4, 6.2, 9.0]], index=["TP53"], columns=["a", "b", "c", "d"])
    >>> table = pd.DataFrame({"id": ["d", "c", "b", "a"], "bmi": [31.0, 22.5, 27.1, 24.3]})
    >>> afdask.read_cohort(matrix, table, "bmi").phenotype_value.sel(sample="a").item()
    24.3
    """
    context = CohortContext(
        transform=transform,
        layer=layer,
        sample_column=sample_column,
        gene_column=gene_column,
        genes_in=genes_in,
        sheet=sheet,
        samples_sheet=samples_sheet,
        encoding=encoding,
        decimal=decimal,
        subject=subject,
        max_missing=max_missing,
        sample_pattern=sample_pattern,
        scratch=None if scratch is None else Location.of(scratch),
    )
    return read_with(context, (expression, samples, phenotypes, covariates), _checked)


def import_cohort(
    expression: Any,
    samples: Any = None,
    phenotypes: Names = (),
    covariates: Names = (),
    *,
    out: Where,
    overwrite: bool = False,
    transform: str | None = None,
    scratch: Where | None = None,
    **options: Any,
) -> xr.Dataset:
    """Read the inputs into a Zarr store, in bounded memory and on the active Dask scheduler.

    Parameters
    ----------
    expression, samples, phenotypes, covariates, transform
        As in `read_cohort`.
    out
        A new or empty folder or URL.
    overwrite
        Replace a finished cohort. A folder that holds anything else is never touched.
    scratch
        Where temporary files go. By default within `out`, and beside it.
    **options
        The other keywords of `read_cohort`.

    Returns
    -------
    xarray.Dataset
        The cohort, as `open_cohort` gives it.

    Examples
    --------
    >>> import afdask, pandas as pd
    >>> matrix = pd.DataFrame([[7.1, 8.4, 6.2]], index=["TP53"], columns=["a", "b", "c"])
    >>> table = pd.DataFrame({"id": ["c", "b", "a"], "bmi": [22.5, 27.1, 24.3]})
    >>> afdask.import_cohort(matrix, table, "bmi", out="cohort.zarr").expression.shape
    (1, 3)
    """
    context = CohortContext(scratch=None if scratch is None else Location.of(scratch), transform=transform, **options)
    return import_with(context, (expression, samples, phenotypes, covariates), Location.of(out), overwrite, _checked)


def load_cohort(
    given: dict[str, Any],
    scratch: Location | None,
    connect: Callable[[], None] | None,
    tell: Tell = "all",
    out: Location | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Read or open the cohort that a command's options name, add any hidden factors, and check it.

    `connect` starts the cluster, and is called only for work that needs one. Without it, as for the plan of a run, no
    factors are sought. `tell` says which of the checks' findings are printed. With `out`, the cohort is imported there.
    """
    options = dict(given)
    # The control genes are read now, so that a mistake there does not wait for the matrix.
    controls = read_controls(options.pop("control_genes")) if "control_genes" in options else None
    has_factors = options.pop("hidden_factors", False) or controls is not None

    def finish(cohort: xr.Dataset, checked: CheckedCohort | None, folder: Location | None) -> xr.Dataset:
        if has_factors and connect is not None:
            connect()
            cohort = add_factors(cohort, controls, store=folder if scratch is None else scratch)
        return reviewed(cohort, checked, tell)

    if "cohort" in options:
        return finish(open_cohort(options["cohort"]), None, None)
    inputs: Any = tuple(options.pop(name, None) for name in ("expression", "samples", "phenotypes", "covariates"))
    context = CohortContext(**options, scratch=scratch, connect=connect or (lambda: None))
    return read_with(context, inputs, finish) if out is None else import_with(context, inputs, out, overwrite, finish)


def _checked(cohort: xr.Dataset, checked: CheckedCohort, _: Location | None) -> xr.Dataset:
    return reviewed(cohort, checked, "all")
