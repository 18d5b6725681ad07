"""Check for samples that have hardly any reads or signal compared with the others, or hardly any values."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from afdask.checks.findings import NOTICE, Finding
from afdask.checks.study import Inputs, Study
from afdask.cohort.matrix.transforms import TRANSFORMS
from afdask.errors import counted, some
from afdask.schema import Array

# A sample has failed if its total is below `_TINY` times the median. It has also failed below `_SMALL` times the
# median, if the total's logarithm is `_OUTLYING` robust standard deviations from the median's.
_SMALL, _TINY, _OUTLYING = 1 / 15, 1 / 200, 4.0
# Real studies have libraries down to about this part of the median, so those get only a notice.
_GRAVE = 1 / 30
_MOSTLY_MISSING, _FEWEST_GENES = 0.8, 20


def failed_samples(study: Study, inputs: Inputs) -> Iterator[Finding]:
    """Yield a finding each for the samples that are empty, that are shallow, and that are nearly empty."""
    read = inputs.read.as_read
    names = np.array(inputs.read.layout.samples, object)[read.samples]
    is_kept, totals = inputs.read.study.kept[read.samples], read.summary.totals
    empty = names[read.summary.unmeasured] if TRANSFORMS[study.transform].scales is None else names[:0]
    if len(empty):
        yield _finding(study, empty, "no value at all, and will take each gene's mean", "Samples without any value:")
    shallow = names[:0]
    if totals is not None and not study.has_warned("matrix_codes"):
        is_kept[read.summary.unmeasured] = False
        totals = totals[is_kept]
        failed = _failed(totals)
        shallow = names[is_kept][failed]
        if len(shallow):
            share = 100 * totals[failed].max() / np.median(totals)
            what = f"at most {share:.2g}% of the median sample's reads or total signal, as when a library has failed"
            found = _finding(study, shallow, what, "Shallow samples:")
            is_grave = totals.min() < _GRAVE * np.median(totals)
            yield found if is_grave else replace(found, severity=NOTICE)
    gaps = np.isnan(study.expression).mean(axis=0)
    if len(study.expression) >= _FEWEST_GENES and np.median(gaps) < _MOSTLY_MISSING / 2:
        thin = np.setdiff1d(study.samples[gaps > _MOSTLY_MISSING], [*empty, *shallow])
        if len(thin):
            what = f"no value for over {_MOSTLY_MISSING:.0%} of the genes, and will take those genes' means"
            yield _finding(study, thin, what, "Nearly empty samples:")


def _failed(totals: Array) -> Array:
    """Mark the samples whose total of reads or signal is far below the median."""
    if len(totals) < 4 or not (median := np.median(totals)) > 0:
        return np.zeros(len(totals), bool)
    logs = np.log(totals / median)
    spread = 1.4826 * np.median(np.abs(logs))
    return (logs < np.log(_SMALL)) & (logs < -_OUTLYING * spread) | (logs < np.log(_TINY))


def _finding(study: Study, samples: Array, what: str, title: str) -> Finding:
    """Return the warning that these `samples` have `what`. Their names follow the `title`."""
    is_one = len(samples) == 1
    return Finding(
        study.matrix_name,
        f"{counted(len(samples), 'sample')} {'has' if is_one else 'have'} {what}.",
        f"To leave {'it' if is_one else 'them'} out, remove {'its row' if is_one else 'their rows'} from the sample "
        "table.",
        f"{title} {some(samples, 8)}.",
        samples.tolist(),
    )
