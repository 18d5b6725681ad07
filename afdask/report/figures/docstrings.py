"""The docstring sections that the plots share."""

import inspect
from collections.abc import Callable
from typing import TypeVar

Plot = TypeVar("Plot", bound=Callable[..., object])

_PARAMETERS = {
    "cohort": "From `read_cohort`.",
    "result": "From `associate` or a later step.",
    "pathways": "From `enrich`.",
    "comparison": "From `compare`.",
    "check": "From `check_calibration`.",
    "gene": "Its name in the result, or its symbol.",
    "most": "How many to draw.",
}
_TESTED = "result = afdask.associate(cohort := afdask.simulate('IA', 0.6), refine=False)"
CLUSTERED = "result = afdask.find_modules(afdask.bootstrap(cohort, result, 5))"


def documented(*steps: str) -> Callable[[Plot], Plot]:
    """Return a decorator that adds the sections Parameters, Returns and Examples to a plot's docstring.

    The example tests a simulated cohort, runs the lines of code in `steps`, and draws the plot.
    """

    def add(plot: Plot) -> Plot:
        own = inspect.signature(plot).parameters
        needed = ", ".join(name for name in own if own[name].default is inspect.Parameter.empty)
        example = ["import afdask", _TESTED, *steps, f"afdask.plot.{plot.__name__}({needed}).savefig('figure.png')"]
        sections = {
            "Parameters": [f"{name}\n    {_PARAMETERS[name]}" for name in own],
            "Returns": ["matplotlib.figure.Figure"],
            "Examples": [f">>> {line}" for line in example],
        }
        texts = ("\n".join([title, "-" * len(title), *lines]) for title, lines in sections.items())
        plot.__doc__ = "\n\n".join([inspect.getdoc(plot) or "", *texts])
        return plot

    return add
