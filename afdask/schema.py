"""Every stored variable, declared once with its dimensions, type and meaning.

Text is held in object arrays of ``str``, coordinates included, and attributes are numbers, text and
lists of either, so that every Dataset can be written to Zarr and to netCDF as it is.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from afdask.errors import InputError

Array = NDArray[Any]

FORMAT_VERSION = 3
MAX_PHENOTYPES = 256
# Up to so many signed weights are stored as one integer.
PATTERN_PHENOTYPES = 16
# The last label of the dimension "omission". The others are single factors.
ALL_FACTORS = "any hidden factor"


@dataclass(frozen=True)
class Variable:
    """The declaration of one variable. A `dtype` of "float" keeps float32 and makes all else float64."""

    dims: tuple[str, ...]
    dtype: str
    meaning: str


_GENE = ("gene",)
_PAIR = ("gene", "phenotype")

# A result repeats these from its cohort.
DESCRIPTION = {
    "gene_name": Variable(_GENE, "str", "The name in the input; present where repeated names were told apart"),
    "gene_annotation": Variable(("gene", "annotation"), "str", "The input's annotation columns, if any"),
    "phenotype_type": Variable(("phenotype",), "str", "continuous, binary, count, survival or ordinal"),
    "phenotype_coding": Variable(("phenotype",), "str", "Which level became 1, or the order of the levels"),
    "phenotype_entry": Variable(("phenotype",), "str", "The column of entry times; present with delayed entry"),
    "factor_breadth": Variable(("factor",), "float64", "About 1/3 or more if all genes follow the hidden factor"),
    "factor_share": Variable(("factor",), "float64", "The share of the median gene's variance that it explains"),
    "factor_correlation": Variable(("factor", "phenotype"), "float64", "Given the recorded covariates"),
    "excluded_sample_reason": Variable(("excluded_sample",), "str", "Why the sample was left out"),
}

COHORT = {
    "expression": Variable(("gene", "sample"), "float", "The measurements; NaN where missing"),
    "phenotype_value": Variable(("sample", "phenotype"), "float64", "The value, or the time; NaN where missing"),
    "event": Variable(("sample", "phenotype"), "float64", "1 for an event, 0 if censored; else NaN"),
    "entry_time": Variable(("sample", "phenotype"), "float64", "At risk after this time; present with delayed entry"),
    "covariate_value": Variable(("sample", "covariate"), "float64", "Covariate columns, without the intercept"),
    "subject": Variable(("sample",), "str", "Whose sample it is; present where subjects were declared"),
    "filtered_gene_reason": Variable(("filtered_gene",), "str", "Why the transform left the gene out, if it left any"),
    "unused_value": Variable(("sample", "unused"), "float64", "The sample table's other columns; levels count from 0"),
    "unused_type": Variable(("unused",), "str", "number, date or levels"),
    "unused_levels": Variable(("unused",), "str", "The levels as a JSON list, if there are 12 or fewer"),
    "true_weight": Variable(_PAIR, "int8", "1 where a simulated gene is tied to the phenotype"),
    "true_module": Variable(_GENE, "int32", "The module planted in a simulated cohort; 0 for none"),
}

RESULT = {
    "pvalue": Variable(_GENE, "float64", "The p-value against the pooled null"),
    "log10_pvalue": Variable(
        _GENE, "float64", "log₁₀ of `pvalue`; for genes `at_floor`, an estimate that goes below it"
    ),
    "qvalue": Variable(_GENE, "float64", "Benjamini-Hochberg q-value"),
    "statistic": Variable(_GENE, "float64", "AFp: T/N, small is strong. AFz: the largest z"),
    "significant": Variable(_GENE, "bool", "Passes `correction` at `alpha`"),
    "at_floor": Variable(_GENE, "bool", "Beat the whole null, so the p-value is an upper bound"),
    "weight": Variable(_PAIR, "int8", "1 where the phenotype carries the association"),
    "signed_weight": Variable(_PAIR, "int8", "The weight times the direction of the association"),
    "confirmed": Variable(_PAIR, "bool", "The gene is significant, and a second test confirms this phenotype"),
    "marginal_pvalue": Variable(_PAIR, "float64", "The p-value of the gene against this phenotype alone"),
    "evidence": Variable(_PAIR, "float64", "Minus the natural log of `marginal_pvalue`; always finite"),
    "direction": Variable(_PAIR, "int8", "The sign of the association, whatever the weight"),
    "zscore": Variable(_PAIR, "float64", "The marginal test as a standard normal value, with the sign of `direction`"),
    "zscore_correlation": Variable(
        ("phenotype", "other_phenotype"), "float64", "The correlation of a gene's z-scores when it has no association"
    ),
    "expression_slope": Variable(_PAIR, "float64", "The phenotype's coefficient in a linear model of the gene"),
    "effect": Variable(_PAIR, "float64", "The gene's coefficient in the phenotype's full model"),
    "effect_se": Variable(_PAIR, "float64", "The standard error of `effect`"),
    "effect_failed": Variable(_PAIR, "bool", "The fit separated or did not converge, so `effect` is NaN"),
    "effect_disagrees": Variable(_PAIR, "bool", "The phenotype has weight, but `effect` has the opposite sign"),
    "phenotype_scored": Variable(("phenotype",), "bool", "Tested on its normal scores"),
    "phenotype_samples": Variable(("phenotype",), "int64", "How many samples have the phenotype"),
    "phenotype_effective_samples": Variable(("phenotype",), "float64", "The phenotype's weight in a meta-analysis"),
    "excluded_gene_reason": Variable(("excluded_gene",), "str", "Why the gene was not tested"),
    "findings_without": Variable(("omission",), "int64", "Significant genes without a hidden factor, or without all"),
    "findings_shared": Variable(("omission",), "int64", "How many of those are also significant with all the factors"),
    "pattern": Variable(("replicate", "gene"), "int32", "Signed weights v as the sum of (v_k + 1)·3^k"),
    "replicate_weight": Variable(("replicate", *_PAIR), "int8", "Beyond 16 phenotypes, the signed weights themselves"),
    "redraws": Variable(("replicate",), "int32", "Draws discarded because a model could not be fitted"),
    "variability": Variable(_PAIR, "float64", "4 × the variance of the weight over the replicates"),
    "cluster": Variable(_GENE, "int32", "From 1; 0 for none"),
    "module": Variable(_GENE, "int32", "From 1; 0 for none"),
    "membership": Variable(_GENE, "float64", "The share of replicates that put the gene in its module; 0 for none"),
    "module_stability": Variable(("module_id",), "float64", "The module's mean Jaccard index with its replicates"),
    "module_name": Variable(("module_id",), "str", "The consensus signed pattern, in words"),
    "module_pattern": Variable(("module_id", "phenotype"), "int8", "The consensus signed weights"),
}

META_ANALYSIS = {
    "cohort_zscore": Variable(("cohort", *_PAIR), "float64", "Each cohort's own `zscore`; NaN where it has none"),
    "heterogeneity_pvalue": Variable(_PAIR, "float64", "Small where the cohorts disagree; NaN with only one"),
    "cohort_samples": Variable(("cohort", "phenotype"), "float64", "Effective samples; 0 if lacking, NaN if unknown"),
    "cohort_correlation": Variable(
        ("cohort", "phenotype", "other_phenotype"), "float64", "Each cohort's own `zscore_correlation`"
    ),
    "cohort_correlation_features": Variable(("cohort",), "int64", "How many features it was estimated from, or 0"),
    "effect_allele": Variable(_GENE, "str", "The allele that the signs refer to; present if the tables name one"),
    "other_allele": Variable(_GENE, "str", "The other allele, or empty if it is unknown"),
}

VARIABLES = DESCRIPTION | COHORT | RESULT | META_ANALYSIS


def text_array(values: Iterable[Any]) -> Array:
    """Return the values as a one-dimensional object array of ``str``."""
    return np.fromiter(map(str, values), object)


def text_list(attribute: Any) -> list[str]:
    """Return an attribute as a list of text. netCDF reads a list of one element back as that element alone."""
    return [] if attribute is None else [attribute] if isinstance(attribute, str) else list(map(str, attribute))


def variable(name: str, data: Any) -> xr.Variable:
    """Wrap a NumPy or Dask array as the declared variable `name`."""
    declared = VARIABLES[name]
    if declared.dtype == "str":
        data = np.asarray(data, dtype=object)
    else:
        data = data if hasattr(data, "dtype") else np.asarray(data)
        floating = "float32" if data.dtype == np.float32 else "float64"
        dtype = floating if declared.dtype == "float" else declared.dtype
        data = data if data.dtype == dtype else data.astype(dtype)
    return xr.Variable(declared.dims, data, {"description": declared.meaning})


def variables(**arrays: Any) -> dict[str, xr.Variable]:
    """Return each array as the declared variable of its name, ready for ``xr.Dataset`` or ``Dataset.assign``."""
    return {name: variable(name, data) for name, data in arrays.items()}


def require(dataset: Any, names: Iterable[str], step: str, maker: str) -> None:
    """Refuse an argument of `step` that lacks the variables which `maker` provides."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"{step} needs the Dataset that {maker} returns, but got a {type(dataset).__name__}.")
    missing = [name for name in names if name not in dataset]
    if missing:
        raise InputError(f'{step} needs the variable "{missing[0]}", which this Dataset lacks. Call {maker} first.')


def require_cohort(cohort: Any, step: str) -> None:
    """Refuse an argument of `step` that is not a cohort."""
    require(cohort, ("expression", "phenotype_value", "event", "covariate_value"), step, "read_cohort")


def encode_patterns(signed_weight: Array) -> Array:
    """Return each vector of signed weights (..., K) as one integer, whose digits in base 3 are the weights plus 1."""
    codes = np.zeros(signed_weight.shape[:-1], dtype=np.int32)
    for weights in np.moveaxis(signed_weight.astype(np.int8, copy=False), -1, 0)[::-1]:
        codes *= 3
        codes += weights + 1
    return codes


def decode_patterns(pattern: Array, phenotypes: int) -> Array:
    """Return the signed weights, as int8 (..., K), that `encode_patterns` turned into these integers.

    The weights are looked up in a table, for up to eight phenotypes at a time.
    """
    if phenotypes > 8:
        later, first = np.divmod(pattern, 3**8)
        return np.concatenate([decode_patterns(first, 8), decode_patterns(later, phenotypes - 8)], axis=-1)
    table = np.arange(3**phenotypes)[:, None] // 3 ** np.arange(phenotypes) % 3 - 1
    return table.astype(np.int8).take(pattern, axis=0)


def pattern_name(signed_weight: Iterable[int], phenotypes: Iterable[str]) -> str:
    """Return a vector of signed weights in words, such as ``size+ grade3−``."""
    pairs = zip(signed_weight, phenotypes, strict=True)
    return " ".join(f"{name}{'+' if sign > 0 else '−'}" for sign, name in pairs if sign) or "no phenotype"
