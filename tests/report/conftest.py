"""One small analysis, with names that are awkward in a page, a spreadsheet, a figure or a path."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import afdask
from afdask.report.excerpt import figure_cohort
from afdask.report.files import write_outputs
from afdask.simulation.planted import planted_cohort
from afdask.storage.location import Location

PHENOTYPES = ["<b>size</b>", "=cost $ per $", "mg/dL", r"$\frac{$", "days"]
GENES = [
    "<script>document.title='run'</script>",
    "=1+1",
    "a/b$c$",
    "SEPT2",
    "007",
    "-5",
    "@x",
    "<!--",
    "<r>&</r>",
    "基因",
]


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    types = ["continuous", "continuous", "continuous", "binary", "survival"]
    planted = planted_cohort(400, 200, module_size=30, types=types).compute()
    genes = [*GENES, *planted["gene"].values[len(GENES) :]]
    expression = pd.DataFrame(planted["expression"].values.copy(), genes, planted["sample"].values)
    expression.iloc[-1] = 1.0
    expression.iloc[0, 5] = np.nan
    samples = pd.DataFrame(planted["phenotype_value"].values.copy(), planted["sample"].values, PHENOTYPES)
    samples = samples.assign(died=planted["event"].values[:, 4], age=planted["covariate_value"].values[:, 0].copy())
    samples.loc["S002", "age"] = samples.loc["S003", "mg/dL"] = np.nan
    samples["joined"] = np.minimum(samples["days"] - 1, np.arange(200) % 3 * 20)
    # Of the unused columns, one follows a module, one repeats a phenotype, and two must stay out of the page.
    samples["<i>run</i>"] = np.where(
        expression.iloc[:30].mean() > expression.iloc[:30].mean().median(), "</script>", "B"
    )
    samples["ward"] = ["Kiln", *["East", "West"] * 99, "Loft"]
    samples["load"] = samples[PHENOTYPES[1]] + np.arange(200) % 3 / 10
    samples["surname"], samples["household"] = (
        [f"Smith{at}" for at in range(200)],
        [f"H{at // 2}x" for at in range(200)],
    )
    cohort = afdask.read_cohort(
        expression, samples, phenotypes=[*PHENOTYPES[:4], "joined+days+died:survival"], covariates=["age"]
    )
    tested = afdask.associate(cohort, refine=False)
    result = afdask.find_modules(afdask.bootstrap(cohort, tested, replicates=20))
    # No effect of so tidy a cohort disagrees with its weight, so one is marked.
    result["effect_disagrees"] = xr.zeros_like(result["weight"], bool)
    result["effect_disagrees"].loc[GENES[0], PHENOTYPES[0]] = True
    pathways = afdask.enrich(result, {"=<i>first $x^$</i>": genes[:25], "second": genes[40:70], "rest": genes[100:]})
    out = tmp_path_factory.mktemp("study")
    write_outputs(result, Location.of(out), cohort=figure_cohort(cohort, result), pathways=pathways)
    return SimpleNamespace(
        cohort=cohort, tested=tested, result=result, pathways=pathways, out=out, genes=GENES, phenotypes=PHENOTYPES
    )
