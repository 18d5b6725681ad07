from types import SimpleNamespace

import numpy as np
import pytest

import afdask
from afdask.simulation.planted import planted_cohort


@pytest.fixture(scope="session")
def sites(tmp_path_factory):
    """Two runs, on halves of a planted cohort. The second lacks the first five genes and the last phenotype."""
    names = ["size", "<i>cost</i>", "status", "days", "crp"]
    cohort = planted_cohort(
        400, 300, 30, types=["continuous", "continuous", "binary", "survival", "continuous"], names=names
    )
    expression = cohort["expression"].to_pandas().rename(columns="patient-{}".format)
    table = (
        cohort["phenotype_value"].to_pandas().join(cohort["covariate_value"].to_pandas()).set_axis(expression.columns)
    )
    table = table.assign(died=cohort["event"].values[:, 3], status=np.where(table["status"], "tumour", "normal"))
    folder, specs = tmp_path_factory.mktemp("sites"), [*names[:2], "status:binary=tumour", "days+died:survival", "crp"]
    cohorts = [
        afdask.read_cohort(expression.iloc[:, :160], table[:160], specs, "age,sex,bmi"),
        afdask.read_cohort(expression.iloc[5:, 160:], table[160:], specs[:4], "age,sex,bmi"),
    ]
    results = [
        afdask.run(own, folder / name, bootstraps=bootstraps, permutations=30, refine=False)
        for own, name, bootstraps in zip(cohorts, ("north", "south"), (20, 0), strict=True)
    ]
    truth = cohort["true_module"].to_series()
    return SimpleNamespace(
        expression=expression, table=table, cohorts=cohorts, results=results, folder=folder, truth=truth
    )
