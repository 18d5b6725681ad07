"""Check that the transform suits the values, which may be raw counts, raw intensities, or logarithms already."""

from collections.abc import Iterator

import numpy as np

from afdask.checks.findings import NOTICE, Finding
from afdask.checks.study import Inputs, Study
from afdask.cohort.matrix.summaries import LEAST_TOP_COUNT
from afdask.cohort.matrix.transforms import TRANSFORMS
from afdask.errors import option

_LEAST_TOP_RAW = 1000
# Counts run down to 1. Intensities stop far above 0, at the limit of detection.
_LEAST_BESIDE_ZEROS, _LEAST_INTENSITY = 10, 1000


def scale(study: Study, inputs: Inputs) -> Iterator[Finding]:
    """Yield a finding if the range of the values suggests another transform, or that 0 stands for a missing value."""
    values, transform, where = inputs.read.as_read.summary, study.transform, study.matrix_name
    top, least, is_raw = values.top, values.least_positive, values.top >= LEAST_TOP_COUNT
    intensity, counts = option("transform", "intensity"), option("transform", "counts")
    if values.bottom < 0 or study.has_warned("matrix_codes"):
        return
    if transform == "intensity" and is_raw:
        return
    if values.scattered_zeros > 0.002 * values.seen and least >= _LEAST_BESIDE_ZEROS:
        yield Finding(
            where,
            f'there are zeros beside values that are otherwise about {least:,.0f} or more, so 0 probably means "not '
            'quantified". The zeros are tested as measurements.',
            f"Give {intensity}." if is_raw else "These are logarithms, so leave such cells empty.",
        )
    elif not is_raw:
        if not values.is_whole and TRANSFORMS[transform].takes_logarithms:
            what = f"the largest value is {top:.3g}, so the values may be logarithms already."
            yield Finding(where, what, f"If so, leave out {option('transform', transform)}.")
    elif least >= _LEAST_INTENSITY:
        if transform == "none":
            what = f"the values look like raw intensities, from about {least:,.0f} up to {top:,.0f}."
            yield Finding(where, f"{what} They are tested as they are.", f"Give {intensity}, or for reads {counts}.")
    elif transform in ("counts", "log-cpm"):
        return
    elif values.is_whole or (top >= _LEAST_TOP_RAW and _vary_as_depths(values.totals)):
        yield Finding(
            where,
            f"the values look like raw read counts: {'whole numbers' if values.is_whole else 'estimates'} up to "
            f"{top:,.0f}. Sequencing depth is not accounted for.",
            f"Give {counts}. If they are intensities, give {intensity}.",
        )
    elif top >= _LEAST_TOP_RAW and transform == "none":
        yield Finding(
            where,
            f"values reach {top:,.0f}, so they seem not to be logarithms. They are tested as they are.",
            f"For TPM or normalised values consider {option('transform', 'log2')}, and for estimated counts {counts}.",
            severity=NOTICE,
        )


def _vary_as_depths(totals: np.ndarray | None) -> bool:
    """Return whether the samples' totals vary, as those of libraries do and those of TPM do not."""
    return totals is not None and bool(np.log(totals[totals > 0]).std() > 0.15)
