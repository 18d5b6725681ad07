"""The commands that put a study or the method to the test: check, compare, check-calibration and reproduce."""

from typing import Any

import click

from afdask.cli import options
from afdask.cli.inputs import input_options, reading_options, working
from afdask.cli.options import COUNT, FILE, Options, placed

_out = click.option("--out", type=FILE, help="A folder for the tables and the figure. Without it they are not saved.")


@click.command()
@input_options
@options.scratch
@options.placement
def check(inputs: Options, scratch: str | None, placement: Options) -> None:
    """Look for what could make a study's findings wrong. It takes seconds, and draws no permutations.

    \b
    Example:
      afdask check --expression expression.csv --samples samples.csv --phenotypes size,nodes:count --covariates age
    """
    given, where = reading_options(inputs), placed(placement)
    from afdask.checks.findings import Review
    from afdask.pipeline.inputs import load_cohort
    from afdask.report.summary import review_text

    with working(where, scratch) as (_, place, connect):
        review = Review.recorded(load_cohort(given, place, connect, "none").attrs)
    assert review is not None
    click.echo(review_text(review))


@click.command()
@input_options
@click.option(
    "--methods",
    metavar="A,B",
    help="Some of afp, afz, fisher, minp, manova, tates, aspu-ind, aspu-ex. By default all that apply.",
)
@_out
@options.tests_of_any_method
@options.overwrite
@options.scratch
@options.placement
def compare(methods: str | None, tests: Options, **shared: Any) -> None:
    """Set AFp and AFz beside six other tests, on your data.

    \b
    Example:
      afdask compare --expression expression.csv --samples samples.csv --phenotypes weight,glucose --out methods
    """
    comparison, files = _evaluate("compare", {"methods": methods}, tests, **shared)
    from afdask.report.evaluations import counts_table

    level = f"{'q' if tests['correction'] == 'bh' else 'Bonferroni p'} < {tests['alpha']}"
    click.echo(f"Significant genes of {comparison.sizes['gene']:,}, at {level}\n")
    click.echo(f"{counts_table(comparison).to_string(index=False)}\n\n{files}")


@click.command("check-calibration")
@input_options
@click.option("--shuffles", type=click.IntRange(min=2), default=20, help="More give narrower intervals.")
@_out
@options.tests
@options.overwrite
@options.scratch
@options.placement
def check_calibration(shuffles: int, tests: Options, **shared: Any) -> None:
    """Measure false-positive rates on your design, with the expression shuffled.

    \b
    Example:
      afdask check-calibration --expression expression.csv --samples samples.csv \\
        --phenotypes size,nodes:count --covariates age --shuffles 50 --out calibration
    """
    check, files = _evaluate("check-calibration", {"shuffles": shuffles}, tests, **shared)
    from afdask.report.evaluations import calibration_text

    click.echo(f"{calibration_text(check)}\n\n{files}")


@click.command()
@click.option("--out", type=FILE, required=True, help="The output folder: new, empty, or a study to go on with.")
@click.option("--datasets", type=COUNT, default=500, help="Data sets for each setting and effect size.")
@click.option("--permutations", type=COUNT, default=500, help="Permutations for each data set.")
@click.option("--settings", metavar="A,B", default="IA,IB,IIA,IIB,IIIA,IIIB", help="The settings to simulate.")
@click.option("--procedure", **options.PROCEDURE)
@click.option("--seed", type=options.SEED, default=0, help="The seed of all random draws.")
@options.overwrite
@options.placement
def reproduce(out: str, datasets: int, settings: str, overwrite: bool, placement: Options, **parameters: Any) -> None:
    """Run the paper's simulation study.

    The same command goes on from where it was stopped, and more data sets reuse the earlier ones.

    \b
    Examples:
      afdask reproduce --out simulations --datasets 10
      afdask reproduce --out simulations --slurm-jobs 50
    """
    where = placed(placement)
    from afdask.errors import require_choice
    from afdask.pipeline.evaluations import reproduce_in
    from afdask.simulation.settings import SETTINGS

    chosen = tuple(dict.fromkeys(setting.strip().upper() for setting in settings.split(",")))
    for setting in chosen:
        require_choice("A setting", setting, SETTINGS)
    with working(where, None, out, "reproduce") as (folder, _, connect):
        rates, files = reproduce_in(folder, chosen, datasets, parameters, overwrite, connect)
    rejected = rates[rates["measure"] == "rejection_rate"]
    table = rejected.pivot_table("value", ["setting", "sigma_mu"], "method", sort=False)
    click.echo(f"Share of p-values below 0.05, over {datasets} data sets a cell\n")
    click.echo(table.to_string(float_format="%.3f", na_rep="-"))
    click.echo(f"\n{files}")


COMMANDS = (check, compare, check_calibration, reproduce)


def _evaluate(
    command: str,
    own: Options,
    tests: Options,
    inputs: Options,
    out: str | None,
    overwrite: bool,
    scratch: Any,
    placement: Options,
) -> tuple[Any, str]:
    """Run `compare` or `check-calibration`, and return its dataset and a line that says where its files are.

    `own` holds the options that only this `command` has, and `tests` holds those of the tests.
    """
    given, where = reading_options(inputs), placed(placement)
    from afdask.pipeline.evaluations import EVALUATIONS, evaluate_in
    from afdask.pipeline.inputs import load_cohort

    with working(where, scratch, out, command) as (folder, place, connect):
        cohort = load_cohort(given, place, connect)
        connect()
        if folder is not None:
            return evaluate_in(folder, command, cohort, own, tests, overwrite)
        found = EVALUATIONS[command][0](cohort, **own, **tests, store=place)
    return found, "Add --out DIR to save the tables and the figure."
