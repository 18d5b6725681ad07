"""The options that name the inputs, and the places that a command needs in order to read them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import click

from afdask.cli.options import FILE, Options, group, option
from afdask.errors import InputError
from afdask.runtime.cluster import Placement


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

file_options = group("inputs", *_FILES)
input_options = group(
    "inputs", *_FILES, option("--cohort", type=FILE, help="A store from afdask import, in place of the files.")
)


def reading_options(inputs: Options) -> Options:
    """Return the input options that were given, after checking that they name either files or a stored cohort."""
    given = {name: value for name, value in inputs.items() if value is not None and value is not False}
    if "cohort" in given:
        if others := [name for name in given if name not in ("cohort", "hidden_factors", "control_genes")]:
            raise InputError(
                f"--cohort holds the inputs as they were imported, so --{others[0].replace('_', '-')} cannot "
                "apply. Leave it out, or import again with it."
            )
        return given
    for name, example in (("expression", "expression.tsv.gz"), ("phenotypes", "size,nodes:count")):
        if name not in given:
            raise InputError(f"--{name} is missing. Give it, as in --{name} {example}")
    return given


@contextmanager
def working(
    where: Placement, scratch: str | None, out: str | None = None, command: str = ""
) -> Iterator[tuple[Any, Any, Callable[[], None]]]:
    """Yield the claimed folder `out`, a place for scratch, and a function whose first call connects to the cluster.

    Without `out` the folder is None, and so is the place unless `scratch` is given. All three end with the context.
    """
    from afdask.storage.folder import claim
    from afdask.storage.location import Location
    from afdask.storage.scratch import temporary

    with ExitStack() as stack:
        folder = place = None
        if out is not None:
            folder = stack.enter_context(claim(out, command, scratch))
            place = folder.scratch
        elif scratch is not None:
            place = stack.enter_context(temporary(Location.of(scratch)))
        yield folder, place, cache(lambda: stack.enter_context(where.connected(place)))
