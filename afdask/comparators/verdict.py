"""Turn the false-positive rates of the shuffles into intervals and a verdict on the calibration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from afdask.association.settings import recorded_variants
from afdask.comparators.gene_groups import GROUP_LEVELS, TRIAL_NULLS, GroupCounts
from afdask.errors import option
from afdask.schema import Array, text_array

# The first two levels are for one gene. The third is for the chance that any gene passes Bonferroni's threshold.
LEVELS = (0.05, 0.01, 0.05)
LEVEL_NAMES = ("0.05", "0.01", "bonferroni")
# A rate within this share of its level, 0.04 to 0.06 at 0.05, counts as right.
_TOLERANCE = 0.2
# A group's rate may be up to these multiples of the GROUP_LEVELS.
_GROUP_TOLERANCES = (1.3, 1.5, 2.0)
_NULL_WORDS = ("With the samples shuffled", "With each sample's covariates and variance kept")


def calibration_dataset(
    rates: Array,
    phenotypes: Sequence[str],
    expected: Array,
    observed: Array,
    groups: GroupCounts | None,
    options: Mapping[Any, Any],
) -> xr.Dataset:
    """Return the dataset of `check_calibration`, with its verdict.

    `rates` (shuffles, 1 + K, levels) and the QQ plot's `observed` p-values (1 + K, points) have the combined test
    first, and then each phenotype's. `expected` (points,) is the plot's other axis. `options` holds the attributes of
    the cohort and of the tests, from which the advice follows.
    """
    mean = rates.mean(axis=0)
    low, high = _intervals(rates)
    data: dict[str, Any] = {"nominal": ("level", np.array(LEVELS)), "shuffle_rate": (("shuffle", "level"), rates[:, 0])}
    for suffix, values in (("", mean), ("_low", low), ("_high", high)):
        data[f"rate{suffix}"] = ("level", values[0])
        data[f"phenotype_rate{suffix}"] = (("phenotype", "level"), values[1:])
    data["expected_pvalue"] = ("point", expected)
    data["observed_pvalue"] = ("point", observed[0])
    data["phenotype_observed_pvalue"] = (("phenotype", "point"), observed[1:])
    axes: dict[str, Any] = {"level": LEVEL_NAMES, "phenotype": phenotypes}
    if groups is not None:
        for suffix, values in zip(("", "_low", "_high"), _group_rates(groups, 0.975), strict=True):
            data[f"group_rate{suffix}"] = (("trial_null", "gene_group", "group_level"), values)
        axes |= {"trial_null": TRIAL_NULLS, "gene_group": groups.groups, "group_level": GROUP_LEVELS}
    check = xr.Dataset(data, {name: text_array(labels) for name, labels in axes.items()})
    inflated = {} if groups is None else _inflated_groups(groups)
    verdict, explanation = _verdict(mean, low, high, phenotypes, len(rates), list(inflated.values()))
    if verdict == "inflated":
        explanation += f" {_what_to_try(options, list(inflated))}"
    return check.assign_attrs(verdict=verdict, explanation=explanation)


def _group_rates(groups: GroupCounts, confidence: float) -> tuple[Array, Array, Array]:
    """Return the groups' rates (nulls, groups, levels), and their lower and upper bounds at this `confidence`.

    The upper bound lies at least three findings above the rate, so that a count of zero still has an interval.
    """
    shuffles, tests = len(groups.below), np.maximum(groups.tests.sum(axis=0), 1)[..., None]
    rate = groups.below.sum(axis=0) / tests
    spread = (groups.below - rate * groups.tests[..., None]).std(axis=0, ddof=1)
    margin = stdtrit(shuffles - 1, confidence) * np.sqrt(spread**2 * shuffles / tests**2 + groups.pairing)
    return rate, np.maximum(rate - margin, 0), np.minimum(rate + np.maximum(margin, 3 / tests), 1)


def _inflated_groups(groups: GroupCounts) -> dict[tuple[str, str], str]:
    """Return a sentence for each null and group whose rate is surely too high, at the level where it is worst.

    Any one of the rates can condemn the study, so their bounds hold together with 95% confidence.
    """
    rate, low, _ = _group_rates(groups, 1 - 0.05 / groups.below[0].size)
    over, sentences = low / (np.array(GROUP_LEVELS) * _GROUP_TOLERANCES), {}
    for null, group in np.argwhere(over.max(axis=2) > 1):
        level = int(over[null, group].argmax())
        times = rate[null, group, level] / GROUP_LEVELS[level]
        sentences[TRIAL_NULLS[null], groups.groups[group]] = (
            f'{_NULL_WORDS[null]}, the group "{groups.groups[group]}" is inflated: '
            f"it had p < {GROUP_LEVELS[level]} at {times:.1f} times the nominal rate."
        )
    return sentences


def _intervals(rates: Array) -> tuple[Array, Array]:
    """Return the lower and upper 95% bounds (1 + K, levels) of the mean `rates`.

    Genes are correlated, so the independent unit is the shuffle. Rates for one gene get a t interval, and the
    Bonferroni rate gets Clopper and Pearson's interval.
    """
    from statsmodels.stats.proportion import proportion_confint

    shuffles = len(rates)
    margin = stdtrit(shuffles - 1, 0.975) * rates.std(axis=0, ddof=1) / np.sqrt(shuffles)
    low, high = np.clip([rates.mean(axis=0) - margin, rates.mean(axis=0) + margin], 0, 1)
    low[:, 2], high[:, 2] = proportion_confint(rates[:, :, 2].sum(axis=0), shuffles, method="beta")
    return low, high


def _verdict(
    mean: Array, low: Array, high: Array, phenotypes: Sequence[str], shuffles: int, groups: list[str]
) -> tuple[str, str]:
    """Return the verdict and its explanation, from the rates (1 + K, levels) and the sentences on inflated `groups`."""
    too_high = low > np.array(LEVELS) * (1 + _TOLERANCE)
    found = (
        f"With nothing to find, {mean[0, 0]:.1%} of genes had p < 0.05 and {mean[0, 1]:.1%} had p < 0.01, and some "
        f"gene passed Bonferroni 0.05 in {round(mean[0, 2] * shuffles)} of {shuffles} shuffles."
    )
    if too_high[0].any() or groups:
        culprits = [f'"{name}"' for name, over in zip(phenotypes, too_high[1:, 0], strict=True) if over]
        cause = f" The marginal test of {' and '.join(culprits)} is inflated too." if culprits else ""
        return "inflated", " ".join([f"Not calibrated: do not trust these p-values. {found}{cause}", *groups])
    if high[0, 0] < LEVELS[0] * (1 - _TOLERANCE):
        advice = "To regain it, try leaving out the genes with many tied values, and merging a phenotype's rare levels."
        return "conservative", f"Conservative: the p-values are safe, but cost some power. {found} {advice}"
    if high[0, 0] > 2 * LEVELS[0]:
        return "inconclusive", f"Inconclusive: the intervals are too wide to tell, so use more shuffles. {found}"
    return "calibrated", f"Calibrated: the false-positive rates agree with their levels. {found}"


def _what_to_try(options: Mapping[Any, Any], groups: Sequence[tuple[str, str]]) -> str:
    """Return a sentence of advice, given the study's `options` and each null and group of genes that was inflated."""
    variants, steps = recorded_variants(options), []
    if variants.procedure.remedy:
        return variants.procedure.remedy
    if options.get("transform") != "inverse-normal":
        steps.append(f"{option('transform', 'inverse-normal')}, or a log scale if the values are not on one")
    if variants.scheme.remedy:
        steps.append(variants.scheme.remedy)
    if any(group != "all genes" for _, group in groups):
        steps.append("leaving out the genes that are detected in few samples")
    if any(null == "flipped" for null, _ in groups):
        steps.append("adding as a covariate whatever makes some samples noisier, such as their batch or site")
    steps.append("leaving out outlying samples, and merging a phenotype's rare levels")
    return f"Try, and check again: {'; '.join(steps)}."
