"""The commands of the main job: run, demo, import and report."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import click

from afdask.cli import options
from afdask.cli.inputs import file_options, input_options, reading_options, working
from afdask.cli.options import FILE, Options, placed
from afdask.runtime.cluster import Placement

_SAMPLE_VALUES = "Show the strongest genes' samples in the report. Leave them out of a report that you share widely."


@click.command()
@input_options
@click.option("--out", type=FILE, required=True, help="The output folder or URL: new, empty, or a run to go on with.")
@options.tests
@click.option("--bootstraps", type=click.IntRange(min=0), default=50, help="Replicates. 0 stops after the tests.")
@options.modules
@options.pdf
@click.option("--sample-values/--no-sample-values", default=True, help=_SAMPLE_VALUES)
@options.overwrite
@click.option("--dry-run", is_flag=True, help="Check the inputs, print the plan, and stop.")
@options.scratch
@options.placement
def run(inputs: Options, out: str, modules: Options, scratch: str | None, placement: Options, **flags: Any) -> None:
    """Test every gene, find modules, and write a report.

    The same command goes on from where it was stopped. More replicates and other gene sets reuse what exists.

    \b
    Examples:
      afdask run --expression expression.tsv.gz --samples samples.csv --covariates age \\
        --phenotypes size,nodes:count,grade3:binary,os_days+os_event:survival --out study
      afdask run --cohort cohort.zarr --gene-sets reactome.gmt --workers 8 --memory-limit 2GB --out study
    """
    given, is_dry = reading_options(inputs), flags.pop("dry_run")
    where = Placement(**placement) if is_dry else placed(placement)
    from afdask.pipeline.inputs import load_cohort
    from afdask.pipeline.job import Job

    job = Job(**modules, **flags)
    if not is_dry:
        _run(partial(load_cohort, given), job, out, scratch, where)
        return
    with working(where, scratch) as (_, place, _):
        _print_plan(load_cohort(given, place, None), job, where, scratch or out)
    if given.keys() & {"hidden_factors", "control_genes"}:
        click.echo("Hidden factors were not sought for this plan. A run repeats its tests without each that it adds.")


@click.command()
@click.option("--out", type=FILE, default="afdask-demo", help="The output folder.")
@options.pdf
@options.overwrite
@options.placement
def demo(out: str, placement: Options, **flags: Any) -> None:
    """Run the main job on a simulated cohort with four planted modules.

    \b
    Example:
      afdask demo --out demo
    """
    where = placed(placement)
    from afdask.pipeline.job import Job
    from afdask.simulation.demo import demo_cohort, demo_gene_sets

    cohort = demo_cohort()
    _run(lambda *_: cohort, Job(gene_sets=demo_gene_sets(cohort), **flags), out, None, where)


@click.command("import")
@file_options
@click.option("--out", type=FILE, required=True, help="The Zarr store to write, a folder or URL.")
@options.overwrite
@click.option("--scratch", type=FILE, help="A folder for temporary files, which all workers see. By default the store.")
@options.placement
def import_(inputs: Options, out: str, overwrite: bool, scratch: str | None, placement: Options) -> None:
    """Read the inputs into a chunked Zarr cohort, for --cohort.

    \b
    Example:
      afdask import --expression betas.parquet --samples samples.csv --phenotypes bmi,smoker --out cohort.zarr
    """
    given, where = reading_options(inputs), placed(placement)
    from afdask.pipeline.inputs import load_cohort
    from afdask.storage.location import Location

    with working(where, scratch) as (_, place, connect):
        sizes = load_cohort(given, place, connect, out=Location.of(out), overwrite=overwrite).sizes
    click.echo(
        f"Imported {sizes['gene']:,} genes × {sizes['sample']:,} samples, with {sizes['phenotype']} phenotypes, "
        f"to {Location.of(out)}"
    )


@click.command()
@click.argument("folder", metavar="DIR", type=FILE)
@options.pdf
@click.option("--sample-values/--no-sample-values", default=None, help=f"{_SAMPLE_VALUES} By default as before.")
def report(folder: str, pdf: bool, sample_values: bool | None) -> None:
    """Write the tables, figures and report again, from stored results.

    \b
    Example:
      afdask report study --pdf
    """
    from afdask.pipeline import results

    print_summary(results.report(folder, pdf=pdf, sample_values=sample_values), folder)


COMMANDS = (run, demo, import_, report)


def _run(load: Callable[..., Any], job: Any, out: str, scratch: str | None, where: Placement) -> None:
    """Run the main job in the folder `out`, on the cohort that `load` returns, and print the summary."""
    from afdask.pipeline.job import run_in
    from afdask.report.provenance import command_line

    job = replace(job, command=command_line(click.get_current_context()))
    with working(where, scratch, out, "run") as (folder, place, connect):
        cohort = load(place, connect)
        job, settings = _checked(cohort, job, where)
        connect()
        result = run_in(folder, cohort, job, settings)
    print_summary(result, out)


def _checked(cohort: Any, job: Any, where: Placement) -> Any:
    """Return the checked job and its settings, and refuse workers that have too little memory for its tasks."""
    from afdask.association.costs import Shape
    from afdask.runtime.workers import require_memory

    job, settings = job.checked(cohort)
    require_memory(where.memory_bytes, 1, Shape.of(cohort, settings).task_bytes)
    return job, settings


def _print_plan(cohort: Any, job: Any, where: Placement, scratch: str) -> None:
    """Print what the job would need, for ``--dry-run``."""
    from afdask.pipeline.plan import plan_text
    from afdask.runtime.schedulers import local_threads
    from afdask.storage.location import Location

    cores = where.workers or where.slurm_jobs or local_threads()
    job, settings = _checked(cohort, job, where)
    job, _ = job.within_reach(cohort, settings)
    click.echo(plan_text(cohort, settings, job.bootstraps, cores, is_remote=not Location.of(scratch).is_local))


def print_summary(result: Any, out: str) -> None:
    """Print what was found, and where the outputs are."""
    from afdask.report.summary import summary
    from afdask.storage.location import Location, redact

    shown = redact(out).rstrip("/")
    names = [
        name for name in Location.of(out).names() if name.endswith((".tsv", ".zarr", ".parquet")) or name == "figures"
    ]
    click.echo(f"{summary(result)}\n\nReport: {shown}/report.html\nAlso in {shown}: {', '.join(names)}")
