"""The options that several commands share. Each group reaches its command as one dictionary."""

import functools
import os
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import click

from afdask.errors import warn
from afdask.runtime.cluster import Placement
from afdask.runtime.local import start_fork_server

Command = Callable[..., Any]
Options = dict[str, Any]

FILE = click.Path(readable=False)
COUNT = click.IntRange(min=1)
SEED = click.IntRange(min=0)
PROCEDURE: Options = {
    "type": click.Choice(["calibrated", "published"]),
    "default": "calibrated",
    "help": "published reproduces the R package, with its faults.",
}
_SHARE = click.FloatRange(0, 1, min_open=True)


class _Variant(click.Choice):
    """A choice that also takes any registered scheme or search. Help lists the usual ones, and so imports nothing."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value not in self.choices:
            from afdask.association.settings import SCHEMES, SEARCHES

            if value in {*SEARCHES, *(scheme.name for scheme in SCHEMES)}:
                return value
        return super().convert(value, param, ctx)


def option(*names: str, **settings: Any) -> click.Option:
    return click.Option(names, **settings)


def group(name: str, *options: click.Option) -> Callable[[Command], Command]:
    """Return a decorator that adds the `options` to a command, and passes their values as the dictionary `name`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def collecting(**values: Any) -> Any:
            collected = {each.name: values.pop(str(each.name)) for each in options}
            return command(**values, **{name: collected})

        collecting.__dict__["__click_params__"] = [*getattr(command, "__click_params__", []), *reversed(options)]
        return collecting

    return decorate


def _files(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    """Return the files that a repeated option names, or None. Each value is one file, or several with commas."""
    return [name for value in values for name in ([value] if os.path.exists(value) else value.split(","))] or None


modules = group(
    "modules",
    option(
        "--gene-sets", type=FILE, multiple=True, callback=_files, help="A GMT file of pathways. Repeat it for several."
    ),
    option("--gene-names", type=FILE, help="A table from probes to symbols, for the gene sets and the tables."),
    option(
        "--clustering",
        type=click.Choice(["tight", "hierarchical", "kmeans", "som"]),
        default="tight",
        help="How significant genes are grouped. tight leaves out those that fit no stable group.",
    ),
    option("--clusters", type=COUNT, help="Make this many clusters, and merge similar ones into modules."),
)
_TESTS = (
    option("--permutations", type=COUNT, default=100, help="Permutations in the null."),
    option("--seed", type=SEED, default=0, help="The seed of all random draws."),
    option("--procedure", **PROCEDURE),
    option(
        "--robust/--no-robust",
        default=None,
        help="Allow for skewed phenotypes, outliers and unequal variances. On by default.",
    ),
    option(
        "--search",
        type=_Variant(["auto", "all", "ordered"]),
        default="auto",
        help="Every subset of the phenotypes, or each gene's strongest. auto is all up to 16 phenotypes.",
    ),
    option(
        "--null",
        type=_Variant(["permutation", "gaussian"]),
        default="permutation",
        help="gaussian is far quicker with thousands of samples.",
    ),
    option("--refine/--no-refine", default=True, help="Draw more permutations for the smallest p-values."),
    option("--max-permutations", type=COUNT, default=25_600, help="Where refinement stops."),
    option("--weight-cutoff", type=_SHARE, default=0.1, help="No weight where the marginal p-value is above this."),
    option("--alpha", type=_SHARE, default=0.05, help="The level at which a gene is significant."),
    option("--correction", type=click.Choice(["bh", "bonferroni"]), default="bh", help="For the number of genes."),
)
_METHOD = option("--method", type=click.Choice(["afp", "afz"], case_sensitive=False), default="afp", help="The test.")


def of_tests(*names: str) -> list[click.Option]:
    """Return the options of the tests that have these names."""
    return [each for each in (_METHOD, *_TESTS) if each.name in names]


tests = group("tests", _METHOD, *_TESTS)
tests_of_any_method = group("tests", *_TESTS)

overwrite = click.option("--overwrite", is_flag=True, help="Replace what afdask wrote there before.")
scratch = click.option("--scratch", type=FILE, help="A folder for work in progress, which all workers see.")
pdf = click.option("--pdf", is_flag=True, help="Save the figures as PDF too.")


placement = group(
    "placement",
    option("--workers", type=COUNT, help="Run on this many local processes. By default, on threads."),
    option("--memory-limit", metavar="SIZE", help="For each worker or SLURM job, such as 2GB."),
    option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
    option("--scheduler-file", type=FILE, help="Run on the Dask cluster that this file names."),
    option("--slurm-jobs", type=COUNT, help="Run on this many SLURM jobs, as dask-jobqueue is configured."),
    option("--slurm-skip-mem", is_flag=True, help="Leave --mem out of those jobs, for sites that reject it."),
    option("--dashboard", is_flag=True, help="Serve Dask's dashboard on loopback, and print its link."),
)


def placed(given: Options) -> Placement:
    """Return the checked placement, and start loading the library for local workers while the inputs are read."""
    chosen = Placement(**given)
    if chosen.is_local_cluster:
        start_fork_server(["afdask.modules.bootstrap"])
    _ = chosen.memory_bytes  # Reading the property refuses a memory limit that cannot be parsed.
    return chosen


class Commands(click.Group):
    """A group of commands that warns of each value on the command line which a later value replaces.

    Click silently keeps the last value of an option that is given twice.
    """

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            for given in _given(command, rest):
                if len(set(given)) > 1:
                    warn(f"{', '.join(given[:-1])} is ignored, since {given[-1]} follows it.")
        return name, command, rest


def _given(command: click.Command, arguments: list[str]) -> list[list[str]]:
    """Return, for each option that takes one value, everything that was typed for that option, in order."""
    options = {
        spelling: each
        for each in command.params
        if isinstance(each, click.Option)
        for spelling in (*each.opts, *each.secondary_opts)
    }
    given, words = defaultdict[str | None, list[str]](list), iter(arguments)
    for word in words:
        spelling, joined, value = word.partition("=")
        if word == "--":
            break
        if (each := options.get(spelling)) is not None:
            typed = word if each.is_flag else f"{spelling} {value if joined else next(words, '')}"
            if not each.multiple:
                given[each.name].append(typed)
    return list(given.values())
