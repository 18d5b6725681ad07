"""Check for a few samples that are far from the others in most genes, as a failed run or another tissue is."""

from collections.abc import Iterator

import numpy as np

from afdask.checks.findings import Finding
from afdask.checks.study import Study
from afdask.errors import counted, some

_FEWEST, _GENES = 12, 100
# In robust standard deviations. An ordinary sample's median gene lies at 0.67.
_FAR = 4.0


def outlying_samples(study: Study) -> Iterator[Finding]:
    """Yield a warning for the outlying samples that no earlier check has named and no phenotype explains."""
    samples, genes = study.residuals.shape
    if min(samples - study.basis.shape[1], genes) < _FEWEST or study.has_warned("scale", "matrix_codes"):
        return
    values = np.ascontiguousarray(study.residuals[:, :: -(-genes // _GENES)].T)
    apart = np.abs(values - np.median(values, axis=1, keepdims=True))
    # The upper quartile of the distances stays clear of the ties that sparse genes have.
    spread = np.quantile(apart, 0.75, axis=1, keepdims=True) / 1.15
    far = (apart > _FAR * spread)[spread[:, 0] > 0].mean(axis=0) > 0.5 if spread.any() else np.zeros(samples, bool)
    named = {sample for finding in study.findings for sample in finding.samples}
    names = [name for name in study.samples[far] if name not in named]
    if names and not any(_follows(outcome.residual, far) for outcome in study.outcomes):
        yield Finding(
            study.matrix_name,
            f"in most genes, {counted(len(names), 'sample')} {'lies' if len(names) == 1 else 'lie'} over {_FAR:g} "
            "standard deviations from the others, as a failed run or another tissue would.",
            "If that is so, remove such samples from the sample table.",
            f"Outlying samples: {some(names, 8)}.",
            names,
        )


def _follows(residual: np.ndarray, far: np.ndarray) -> bool:
    """Return whether the outliers are a phenotype's own extremes, as the few cases of a grave disease are."""
    return bool(residual[far].sum() ** 2 / far.sum() > 0.5)
