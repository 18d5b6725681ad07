"""The commands on several cohorts: meta and replication."""

import os
from dataclasses import replace
from typing import Any

import click

from afdask.cli import options
from afdask.cli.analysis import print_summary
from afdask.cli.options import COUNT, FILE, Options, group, option, placed
from afdask.errors import InputError, counted, notify

_tests = group(
    "tests",
    option("--permutations", type=COUNT, default=100, help="The size of the null, in draws of 20,000 rows."),
    option("--refine/--no-refine", default=True, help="Estimate the smallest p-values, below the null's floor."),
    *options.of_tests("method", "seed", "search", "weight_cutoff", "alpha", "correction"),
)
_tables = group(
    "tables",
    option("--samples", type=float, multiple=True, help="The number of samples. Repeat it for each source of tables."),
    option("--correlation", type=FILE, multiple=True, help="A table of the phenotypes' correlations. Repeat it too."),
)


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("--out", type=FILE, required=True, help="The output folder or URL.")
@click.option("--names", metavar="A,B", help="A name for each source. By default that of its folder or file.")
@_tables
@_tests
@click.option("--bootstraps", "--replicates", type=click.IntRange(min=0), default=50, help="0 stops after the tests.")
@options.modules
@options.pdf
@options.overwrite
@options.scratch
@options.placement
def meta(
    sources: tuple[str, ...],
    out: str,
    names: str | None,
    tables: Options,
    modules: Options,
    scratch: str | None,
    placement: Options,
    **flags: Any,
) -> None:
    """Test several cohorts together from their z-scores, find modules, and write a report.

    A SOURCE is one cohort: a run's folder, its scores.parquet, or a table with a column of z-scores for each
    phenotype. Where each phenotype has a table of its own, write the source as PHENOTYPE=FILE,PHENOTYPE=FILE.

    \b
    Examples:
      afdask meta study-a study-b/scores.parquet --out both
      afdask meta study-a bmi=bmi.glm.linear,ldl=ldl.glm.linear --samples 4200 --names ours,theirs --out both
    """
    where = placed(placement)
    from afdask.pipeline.job import Job
    from afdask.pipeline.meta import meta_in, read_sources
    from afdask.report.provenance import command_line, file_names
    from afdask.storage.folder import claim

    job = Job(**modules, **flags)
    job = replace(job, command=command_line(click.get_current_context()), files=tuple(file_names(sources)))
    given: Any = list(map(_source, sources))
    if names is not None:
        titles = names.split(",")
        if len(given) != len(titles) or len(set(titles)) < len(titles):
            raise InputError(
                f"--names is {names}, but needs a different name for each of {counted(len(given), 'source')}."
            )
        given = dict(zip(titles, given, strict=True))
    with claim(out, "meta", scratch) as folder, where.connected(folder.scratch):
        result = meta_in(folder, read_sources(given, **tables), job)
    print_summary(result, out)


@click.command()
@click.argument("discovery", metavar="DIR", type=FILE)
@click.argument("other", metavar="SOURCE")
@click.option("--out", type=FILE, help="A file for the table of genes. That of the modules goes beside it.")
@click.option("--alpha", type=click.FloatRange(0, 1, min_open=True), default=0.05, help="The false discovery rate.")
@options.overwrite
def replication(discovery: str, other: str, out: str | None, alpha: float, overwrite: bool) -> None:
    """Say which findings of the run in DIR recur in another cohort, which is a SOURCE as in meta.

    The table of genes goes to standard output, or to --out. A summary and the modules go to standard error.

    \b
    Example:
      afdask replication study-a study-b --out replication.tsv
    """
    from afdask.pipeline.meta import replication_files

    table, files = replication_files(discovery, _source(other), alpha, out, overwrite)
    if out is None:
        click.echo(files[0], nl=False)
    notify(
        f"Of {counted(table['pvalue'].count(), 'gene')} tested, {table['replicated'].sum():,} replicate at q < {alpha}."
    )
    for module in table.attrs["modules"]:
        notify(
            "M{module} {name}: {shared_genes:,} of {genes:,} genes are in both cohorts, the preservation of the "
            "pattern is {preservation:.2f}, and {same_sign:.0%} of the signs agree.".format(**module)
        )


COMMANDS = (meta, replication)


def _source(text: str) -> Any:
    """Return a SOURCE as a path, or as a dict from phenotypes to files. A phenotype's name may itself hold "="."""
    pairs = [part.rpartition("=") for part in text.split(",")]
    if os.path.exists(text) or not all(name and "://" not in name for name, _, _ in pairs):
        return text
    if len({name for name, _, _ in pairs}) < len(pairs):
        raise InputError(f'The source "{text}" names a phenotype twice. Give each phenotype one table.')
    return {name: file for name, _, file in pairs}
