"""Check for values of a phenotype or covariate that lie far from the rest, as missing-value codes and typos do.

A skewed column has large values too. So a value that looks like any other must be far even on the logarithmic scale
that suits the rest. A value that looks like a code needs only a clear gap.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.special import stdtrit

from afdask.checks.findings import Finding
from afdask.checks.study import Study
from afdask.errors import counted
from afdask.schema import Array

_CODE = re.compile(r"-?(?:9+|9+[5-8]|8{2,}|7{2,}|6{3,}|9+\.9+)")
_NINES_BELOW_ZERO = (-9, -99, -999, -9999)
_FEWEST_SAMPLES = 8
# A column with at most this many distinct values may be a scale, such as a grade.
_MOST_STEPS = 10
# The chance that a lognormal column has a value so far out.
_BY_CHANCE = 1e-4


def far_values(study: Study) -> Iterator[Finding]:
    """Yield a warning for each phenotype and covariate that has far values."""
    samples = study.cohort["sample"].values
    for role, name, values in _columns(study):
        if (far := suspects(values)).any():
            rest, count = values[~far & ~np.isnan(values)], int(far.sum())
            shown = [f'"{samples[at]}" has {values[at]:g}' for at in np.flatnonzero(far)[:5]]
            more = f", and {count - len(shown):,} more" if count > len(shown) else ""
            yield Finding(
                study.column_name(name, role),
                f"{counted(count, 'value')} {'lies' if count == 1 else 'lie'} far from all the others. "
                + _harm(role, rest),
                "If such a value is a code for a missing value, leave its cell empty, and if it is a mistake, correct "
                "it. If it is real, replace the column by its ranks.",
                f"Sample {', '.join(shown)}{more}, while the others run from {rest.min():g} to {rest.max():g}.",
            )


def _harm(role: str, rest: Array) -> str:
    """Return a sentence on the harm that far values do to a column with this `role`, whose other values are `rest`."""
    if role == "covariate":
        return "That can undo the adjustment, so that unrelated genes are found."
    if len(np.unique(rest)) == 2:
        return "The others take two values, but the phenotype is not tested as binary."
    return "That can hide true findings, and distorts the effects."


def _columns(study: Study) -> Iterator[tuple[str, str, Array]]:
    """Yield the role, the name and all samples' values of each phenotype and covariate.

    An ordinal phenotype whose levels are numbers is given as those numbers, and not as their ranks.
    """
    cohort = study.cohort.transpose("sample", ...)
    codings = cohort["phenotype_coding"].values if "phenotype_coding" in cohort else [""] * cohort.sizes["phenotype"]
    for name, coding, values in zip(study.design.names, codings, cohort["phenotype_value"].values.T, strict=True):
        with suppress(ValueError, IndexError):
            levels = np.array([*(float(level.strip('"')) for level in coding.split(" < ")), np.nan])
            values = levels[np.nan_to_num(values, nan=-1).astype(int)]
        yield "phenotype", name, values
    for name, values in zip(cohort["covariate"].values, cohort["covariate_value"].values.T, strict=True):
        if name not in cohort.indexes.get("factor", ()) and not re.search(r":spline\d$", name):
            yield "covariate", name, values


def suspects(values: Array) -> Array:
    """Mark the values that lie far from the rest, at either end."""
    rest = np.sort(values[np.isfinite(values)])
    if len(rest) and rest[0] < 0 <= rest[-1] and _are_negative_codes(rest[rest < 0], rest[rest >= 0]):
        rest = rest[rest >= 0]
    for _ in range(2):  # One code can hide another.
        rest = _without_bottom(_without_top(rest))
    for skipped in range(1, 4):  # Far values at both ends hide each other, so the lowest are set aside for a trial.
        lower = _without_top(rest[skipped:])
        if len(lower) < len(rest[skipped:]):
            trial = rest[: skipped + len(lower)]
            inner = _without_bottom(trial)
            rest = inner if len(inner) <= len(trial) - skipped else rest
    return (values < rest[0]) | (values > rest[-1]) if len(rest) else np.zeros(len(values), bool)


def _are_negative_codes(negative: Array, rest: Array) -> bool:
    """Return whether the only negative values are a few whole numbers, below a column that cannot be negative."""
    if np.isin(negative, _NINES_BELOW_ZERO).all():
        return True
    if (negative % 1).any() or len(np.unique(negative)) > 4 or 2 * len(negative) > len(rest) or len(rest) < 8:
        return False
    low, middle, high = rest[0], np.median(rest), rest[-1]
    is_clear_of_zero, is_fractional = low > 0.2 * (high - low), np.mean(rest[rest > 0] % 1 > 0) > 0.7
    # Counts pile up at 0, where a change that can be negative thins out.
    is_piled = high >= 5 and 4 * middle <= high and np.sum(rest <= high / 10) >= max(4 * len(negative), len(rest) / 4)
    return bool(is_clear_of_zero or is_fractional or is_piled)


def _without_bottom(ordered: Array) -> Array:
    """Return values in rising order without any far ones at the lower end."""
    return -_without_top(-ordered[::-1], -1)[::-1]


def _without_top(ordered: Array, sign: int = 1) -> Array:
    """Return values in rising order without any far ones at the upper end.

    `ordered` holds the column's values times `sign`, which is −1 when `_without_bottom` has turned the column over.
    """
    if len(ordered) >= _FEWEST_SAMPLES:
        reaches = np.diff(ordered) / (ordered[:-1] - ordered[0])
        for last in np.flatnonzero(np.isfinite(reaches) & (reaches >= 0.4))[::-1]:
            if 2 * (last + 1) >= len(ordered) and _are_far(ordered[last + 1 :], ordered[: last + 1], sign):
                return ordered[: last + 1]
    return ordered


def _are_far(top: Array, rest: Array, sign: int) -> bool:
    """Return whether the `top` values lie suspiciously far above the `rest`. Both are in rising order, times `sign`.

    The main measure is the *reach*: the gap between the two, divided by the range of the rest. Values that look like
    codes need less reach than others.
    """
    gap, share = top[0] - rest[-1], len(top) / (len(top) + len(rest))
    reach, own = gap / (rest[-1] - rest[0]), np.unique(sign * top)
    steps, counts = np.unique(rest, return_counts=True)
    is_code = len(own) <= 4 and all(_CODE.fullmatch(f"{value:.10g}") for value in own)
    is_whole, whole_share = (own == own.round()).all(), np.mean(steps == steps.round())
    is_few = share <= 0.05 or (len(top) <= 3 and share <= 0.125)
    # A code such as 999, or 99 among fractions, needs only a clear gap.
    if is_code and (np.abs(own).min() > 100 or whole_share <= 0.5) and len(steps) > _MOST_STEPS:
        return bool(reach >= 0.4)
    if len(steps) <= _MOST_STEPS and 2 * len(steps) <= len(rest):
        # A scale of a few levels ends in one that is well used, where the tail of a count thins out.
        is_scale = (np.diff(steps) == 1).all() and counts[-1] >= max(2, 0.04 * len(rest))
        if is_scale and own.tolist() == [-1] and steps.tolist() == [-1, 0]:  # A −1 in a column of 0 and 1.
            return share < 0.1
        if is_code and reach >= 0.75 and gap >= 3 and (is_scale or own.min() > 90):
            return True
        return bool(is_scale and share <= 0.15 and reach >= 2 and gap >= 4)
    distance = _distance(top[0], rest, sign)
    is_repeated = is_whole and len(own) == 1 and len(top) > 2 and len(steps) > 0.7 * len(rest)
    is_round = is_whole and len(own) <= 4 and whole_share < 0.15
    is_nearly_zero = sign < 0 and 0 <= own[0] <= own[-1] < -rest[-1] / 4
    # A value that is unlike the rest in form needs a clear gap, and must be far on the scale that suits the rest.
    if is_code or is_round or is_repeated or is_nearly_zero:
        return bool(reach >= 0.4 and distance >= 4 and share <= (0.3 if is_code else 0.15))
    # Where the rest has heavy tails itself, a long gap means less.
    least = 1.25 if np.mean((rest - rest.mean()) ** 4) < 4 * rest.var() ** 2 else 3
    return bool(is_few and reach >= least and distance >= -stdtrit(len(rest) - 1, _BY_CHANCE / len(rest)))


def _distance(value: float, rest: Array, sign: int) -> float:
    """Return how many standard deviations the value lies above the rest, on the scale on which that is least.

    The scales are the given one, that of logarithms, and that of the shifted logarithms which make the rest symmetric.
    """
    rest = rest[rest > rest[0]] if 5 * np.sum(rest == rest[0]) > len(rest) else rest  # As when most values are 0.
    low, middle, high = rest[0], np.median(rest), rest[-1]
    origins = [0.0] if sign > 0 and low > 0 else []
    if high - middle > middle - low > 0:
        origins.append(low - (middle - low) ** 2 / (high + low - 2 * middle))
    scales = [np.append(rest, value), *(np.log(np.append(rest, value) - origin) for origin in origins)]
    return min(float((each[-1] - each[:-1].mean()) / each[:-1].std()) for each in scales)
