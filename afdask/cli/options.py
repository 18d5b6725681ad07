"""The options that several commands share. Each group reaches its command as one dictionary."""

import functools
from collections.abc import Callable
from typing import Any

import click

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
