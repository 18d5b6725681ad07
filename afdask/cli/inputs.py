"""The options that name the inputs, and the cohort that they give."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cache
from typing import TYPE_CHECKING, Any

import click

from afdask.cli.options import FILE, Options, group, option
from afdask.errors import InputError
from afdask.runtime.cluster import Placement

if TYPE_CHECKING:
    import xarray as xr

    from afdask.checks.review import Tell


def _listed(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> str | list[str] | None:
    """Return the distinct values of a repeated option: None, the only value, or a list of several."""
    return list(dict.fromkeys(values)) if len(set(values)) > 1 else next(iter(values), None)


def _joined(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> str | None:
    """Return the distinct values of a repeated option with commas between them, or None."""
    return ",".join(dict.fromkeys(values)) if values else None


_FILES = (
    option(
        "--expression",
        type=FILE,
        help="Genes by samples, either way round, or a long table: text, GCT, xlsx, Parquet, Zarr, h5ad, R or GEO.",
    ),
    option(
        "--samples",
        type=FILE,
        multiple=True,
        callback=_listed,
        help="The sample table, unless the expression file carries one. Repeat it to join several.",
    ),
    option(
        "--phenotypes",
        metavar="A,B",
        multiple=True,
        callback=_joined,
        help="Columns of the sample table, each NAME, NAME:continuous, NAME:count, NAME:binary, NAME:binary=LEVEL, "
        "NAME:ordinal, NAME:category=REFERENCE, TIME+EVENT:survival, TIME+EVENT:survival=LEVEL or "
        "ENTRY+EXIT+EVENT:survival.",
    ),
    option(
        "--covariates",
        metavar="C,D",
        multiple=True,
        callback=_joined,
        help="Columns to adjust for. NAME:category treats numbers as levels, and NAME:spline allows a curve.",
    ),
    option(
        "--hidden-factors",
        is_flag=True,
        help="Find unrecorded batches, which touch nearly every gene, and adjust for them.",
    ),
    option(
        "--control-genes",
        type=FILE,
        help="Genes that are unrelated to the phenotypes, one on each line. Hidden factors are then found among them.",
    ),
    option("--subject", help="The column that says whose sample it is, where subjects have several."),
    option(
        "--transform",
        type=click.Choice(["counts", "intensity", "log2", "log-cpm", "inverse-normal"]),
        help="counts for read counts, intensity for raw intensities.",
    ),
    option(
        "--max-missing", type=float, help="The share of samples in which a tested gene may be missing.  [default: 0.2]"
    ),
    option("--layer", help="The AnnData layer or raw, R object or long table's column that holds the measurements."),
    option("--sample-pattern", help="A regular expression for the samples' names. Its first group is the identifier."),
    option("--sample-column", help="The sample table's column of identifiers, if several match."),
    option("--gene-column", help="The column of gene names, if it is not the first."),
    option(
        "--genes-in", type=click.Choice(["rows", "columns"]), help="Where genes are, if identifiers match both ways."
    ),
    option("--sheet", help="The sheet or SAS member with the expression."),
    option(
        "--samples-sheet",
        multiple=True,
        callback=_listed,
        help="The sheet, R data frame or SAS member with the samples. Repeat it to join several.",
    ),
    option("--encoding", help="The code page of text that is not Unicode, such as cp1252."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where the values leave it open."),
)

_FACTOR_OPTIONS = ("hidden_factors", "control_genes")

file_options = group("inputs", *_FILES)
input_options = group(
    "inputs", *_FILES, option("--cohort", type=FILE, help="A store from afdask import, in place of the files.")
)


def reading_options(inputs: Options) -> Options:
    """Return the input options that were given, after checking that they name either files or a stored cohort."""
    given = {name: value for name, value in inputs.items() if value is not None and value is not False}
    if "cohort" in given:
        if others := [name for name in given if name not in ("cohort", *_FACTOR_OPTIONS)]:
            raise InputError(
                f"--cohort holds the inputs as they were imported, so --{others[0].replace('_', '-')} cannot "
                "apply. Leave it out, or import again with it."
            )
        return given
    for name, example in (("expression", "expression.tsv.gz"), ("phenotypes", "size,nodes:count")):
        if name not in given:
            raise InputError(f"--{name} is missing. Give it, as in --{name} {example}")
    return given


def own_scratch(scratch: str | None) -> AbstractContextManager[Any]:
    """Return a context that gives a temporary folder within ``--scratch``, or None if that option was not given."""
    from afdask.storage.location import Location
    from afdask.storage.scratch import temporary

    return nullcontext() if scratch is None else temporary(Location.of(scratch))


def connecting(where: Placement, stack: ExitStack, scratch: Any) -> Callable[[], None]:
    """Return a function whose first call connects to the cluster. The connection lasts until the `stack` closes."""
    return cache(lambda: stack.enter_context(where.connected(scratch)))


def split_factors(given: Options, scratch: Any, connect: Callable[[], None]) -> tuple[Options, Callable[..., Any]]:
    """Return the options that do not concern hidden factors, and a function that adds any factors to a cohort.

    The control genes are read now, so that a mistake there does not wait for the matrix.
    """
    others = {name: value for name, value in given.items() if name not in _FACTOR_OPTIONS}
    if others == given:
        return others, lambda cohort, *_: cohort
    from afdask.factors.add import add_factors
    from afdask.factors.controls import read_controls

    controls = read_controls(given["control_genes"]) if "control_genes" in given else None

    def adjusted(cohort: "xr.Dataset", folder: Any = None) -> "xr.Dataset":
        connect()
        return add_factors(cohort, controls, store=folder if scratch is None else scratch)

    return others, adjusted


def load_cohort(
    given: Options, scratch: Any, connect: Callable[[], None] = lambda: None, tell: "Tell" = "all"
) -> "xr.Dataset":
    """Read or open the cohort, check it, and return it. `tell` says which of the checks' findings are printed.

    For a large matrix, `connect` is called after the refusals that need none of its rows.
    """
    from afdask.checks.review import reviewed
    from afdask.cohort.checked import read_with
    from afdask.cohort.store import open_cohort
    from afdask.pipeline.inputs import finishing

    options, adjusted = split_factors(given, scratch, connect)
    if "cohort" in options:
        return reviewed(adjusted(open_cohort(options["cohort"])), tell=tell)
    return read_with(*reading(options, scratch, connect), finishing(adjusted, tell))


def reading(options: Options, scratch: Any, connect: Callable[[], None]) -> tuple[Any, Any]:
    """Return the arguments of `read_with`: the context, and the expression, samples, phenotypes and covariates."""
    from afdask.cohort.context import CohortContext

    inputs = ("expression", "samples", "phenotypes", "covariates")
    others = {name: value for name, value in options.items() if name not in inputs}
    return CohortContext(**others, scratch=scratch, connect=connect), tuple(map(options.get, inputs))
