"""Check for samples whose names mark them as another kind than the rest, such as normal tissues among tumours."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from afdask.checks.findings import Finding
from afdask.checks.study import Inputs, Study
from afdask.cohort.matching.identifiers import loose
from afdask.errors import counted, some
from afdask.phenotypes.fitting.basis import covariate_basis, residualise
from afdask.schema import Array

# The fourth field of a barcode of TCGA or TARGET gives the type of sample: 01 to 09 are tumours, and 10 to 19 normal.
_BARCODE = re.compile(r"(?:TCGA|TARGET)[\W_]\w\w[\W_][A-Z\d]{4,6}[\W_]([01])\d", re.IGNORECASE)
_TUMOUR = re.compile(r"(?<![A-Za-z])(?:(?i:tumou?r|cancer)|T(?![A-Za-z\d]))")
_NORMAL = re.compile(r"(?<![A-Za-z])(?:(?i:normal|adjacent|healthy)|(?:NAT|N)(?![A-Za-z\d]))")
_WORD = re.compile(r"[^\W\d_]+|\d+")
_MOST_FIELDS, _LEAST_USUAL, _LEAST_MOVED = 12, 0.7, 0.1


def sample_names(study: Study, inputs: Inputs) -> Iterator[Finding]:
    """Yield a warning for the first set of samples that the names set apart and the design does not.

    Each candidate from `_tissues` and `_fields` is a mask of the samples, the words that describe them, and whether the
    genes must differ in them too.
    """
    read = inputs.read
    places = np.flatnonzero(read.study.kept)[study.rows]
    names = [read.layout.measured_as[at] for at in places]
    for marked, what, needs_evidence in (*_tissues(names), *_fields(names, study.samples)):
        if _is_recorded(marked, study):
            continue
        if needs_evidence:
            given = study.beyond_phenotypes
            moved = given.findings(given.directions(marked[:, None].astype(np.float64)))
            if moved.sum() < max(3, _LEAST_MOVED * len(moved)):
                continue
            what += f", and {moved.mean():.0%} of the genes differ in them"
        yield Finding(
            study.matrix_name,
            f"the names of {counted(int(marked.sum()), 'sample')} {what}. All samples are analysed alike.",
            "If they are of another kind, remove their rows from the sample table. If they belong, add a column that "
            "tells the two kinds apart, and give it as a covariate.",
            f"They are {some(np.array(names)[marked], 8)}.",
            study.samples[marked].tolist(),
        )
        return


def _tissues(names: list[str]) -> Iterator[tuple[Array, str, bool]]:
    """Yield the normal tissues or the tumours, whichever are fewer, if the names show both."""
    types = np.array([found[1] if (found := _BARCODE.search(name)) else "" for name in names])
    tumour, normal = types == "0", types == "1"
    if not tumour.any():
        tumour, normal = (np.array([bool(kind.search(name)) for name in names]) for kind in (_TUMOUR, _NORMAL))
    if normal.any() and tumour.any() and np.mean(normal ^ tumour) > 0.9:
        if normal.sum() <= tumour.sum():
            yield normal, "mark them as normal tissue, among tumours", False
        else:
            yield tumour, "mark them as tumours, among normal tissues", False


def _fields(names: list[str], identifiers: Sequence[str] | Array) -> Iterator[tuple[Array, str, bool]]:
    """Yield the samples that have a rare word in some field of the matrix's `names`, outside their `identifiers`."""
    pairs = zip(names, identifiers, strict=True)
    parts = [("", "", "") if name == own else loose(name).partition(loose(own)) for name, own in pairs]
    # Fields are counted outwards from the identifier: first those after it, and then those before it.
    for side, order in ((2, 1), (0, -1)):
        words = [_WORD.findall(part[side])[::order] if part[1] else [] for part in parts]
        for at in range(min(_MOST_FIELDS, max(map(len, words)))):
            field = [own[at] if at < len(own) else "" for own in words]
            (usual, count), *others = Counter(field).most_common()
            if 1 <= len(others) <= 2 and count >= _LEAST_USUAL * len(field):
                rare = some(word for word, _ in others)
                yield np.array(field) != usual, f'have {rare} where the others have "{usual}"', True


def _is_recorded(marked: Array, study: Study) -> bool:
    """Return whether the covariates, or one of the phenotypes, already tell the marked samples from the others."""

    def explain(basis: Array, known: Array | slice) -> bool:
        own = marked[known].astype(np.float64)
        return bool(np.square(residualise(own, basis)).sum() < 0.2 * own.var() * len(own))

    if 2 * study.basis.shape[1] < len(marked) + 4 and explain(study.basis, slice(None)):
        return True
    columns = ((values, ~np.isnan(values)) for values in study.design.values.T)
    return any(known.any() and explain(covariate_basis(values[known, None]), known) for values, known in columns)
