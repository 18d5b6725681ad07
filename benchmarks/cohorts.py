"""The real cohorts of the validation page, from a folder that holds one subfolder for each."""

from pathlib import Path
from typing import Any

import xarray as xr

import afdask

COHORTS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "breast": (
        "expression.tsv.gz",
        "samples.csv",
        {"phenotypes": "size,nodes:count,grade3:binary,os_days+os_event:survival", "covariates": "age,noise"},
    ),
    "mouse-liver": (
        "expression.csv.gz",
        "samples.csv",
        {"phenotypes": "weight_g,Total_Chol,Trigly,Glucose,Insulin_ug_l"},
    ),
    "lung": (
        "expression.csv.gz",
        "samples.csv",
        {"phenotypes": "fev1,fvc,ratio,neutrophils,eosinophils", "covariates": "age,gender,bmi"},
    ),
    "lung-mirna": (
        "counts.txt.gz",
        "samples.tsv",
        {
            "phenotypes": "fev1pd1a,perdlco,goldstd1:ordinal,diagmaj:category=3-Control",
            "covariates": "age,GENDER,Protocol",
            "gene_column": "V5",
            "transform": "counts",
        },
    ),
    "gut": (
        "taxa.tsv.gz",
        "samples.tsv",
        {
            "phenotypes": "dysbiosis,antibiotics,diagnosis:category=nonIBD",
            "covariates": "age",
            "subject": "subject",
            "transform": "inverse-normal",
        },
    ),
    "methylation": (
        "beta.tsv.gz",
        "samples.tsv",
        {"phenotypes": "disease,age,smoking_current", "covariates": "sexF"},
    ),
    "rat-liver": (
        "expression.tsv.gz",
        "samples.tsv",
        {"phenotypes": "ALT.IU.L.,AST.IU.L.,BUN.mg.dL.,ALB.g.dL.,Cholesterol.mg.dL."},
    ),
    "spike-in": ("proteins.tsv.gz", "samples.tsv", {"phenotypes": "mixture", "transform": "intensity"}),
    "colorectal": (
        "species.tsv.gz",
        "samples.tsv",
        {"phenotypes": "study_condition,age,BMI", "covariates": "studyID", "transform": "inverse-normal"},
    ),
}
# Those with independent samples, and enough of them to permute.
INDEPENDENT = ("breast", "mouse-liver", "lung", "lung-mirna", "methylation", "rat-liver", "colorectal")


def real_cohort(data: str | Path, name: str, **changes: Any) -> xr.Dataset:
    expression, samples, keywords = COHORTS[name]
    return afdask.read_cohort(Path(data, name, expression), Path(data, name, samples), **keywords | changes)
