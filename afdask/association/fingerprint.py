"""Digests of a cohort, which tell whether a result or a folder belongs to it. They guard against mistakes only."""

import hashlib
import json
from typing import Any

import numpy as np
import xarray as xr

from afdask.phenotypes.design import Design
from afdask.runtime.compiled import kernel
from afdask.runtime.mixing import INCREMENT, mix
from afdask.schema import Array


def row_digests(values: Array) -> bytes:
    """Return a digest of eight bytes for each row of a matrix. All NaNs count as the same value."""
    numbers = np.require(values, np.float64, ["C", "W"])
    digests = np.empty(len(numbers), dtype=np.uint64)
    _digest_rows(numbers, numbers.view(np.uint64), np.empty(numbers.shape[1], dtype=np.uint64), digests)
    return digests.astype("<u8").tobytes()


def fingerprint(cohort: xr.Dataset, design: Design, expression: bytes) -> str:
    """Return short digests of the expression, the phenotypes and the covariates, joined by hyphens.

    `expression` holds the `row_digests` of the matrix.
    """

    def digest(names: Any, contents: bytes) -> str:
        return hashlib.sha256(json.dumps(names).encode() + contents).hexdigest()[:16]

    labels = [list(map(str, cohort[axis].values)) for axis in ("gene", "sample")]
    phenotypes = digest(
        [design.names, [family.name for family in design.families]],
        row_digests(design.outcomes),
    )
    subjects = b"" if design.subjects is None else row_digests(design.subjects[None])
    covariates = digest(design.covariates.shape, row_digests(design.covariates) + subjects)
    return f"{digest(labels, expression)}-{phenotypes}-{covariates}"


def changed_inputs(first: str, second: str) -> str:
    """Return the names of the inputs in which two fingerprints differ, or "" if they agree."""
    names = ("expression (its values, genes or samples)", "phenotypes", "covariates or subjects")
    parts = zip(names, first.split("-"), second.split("-"), strict=False)
    return " and ".join(name for name, one, other in parts if one != other)


@kernel
def _digest_rows(values: Array, bits: Array, salts: Array, digests: Array) -> None:
    """Write a digest of each row of `values` (rows, columns) into `digests` (rows,).

    `bits` is the same memory as `values`, seen as uint64. `salts` (columns,) is working space for a constant for each
    column, which makes the digest depend on the order of the values.
    """
    for column in range(salts.size):
        salts[column] = mix(np.uint64(column + 1) * INCREMENT)
    for row in range(len(values)):
        numbers, words, total = values[row], bits[row], np.uint64(0)
        for column in range(numbers.size):
            word = words[column] if numbers[column] == numbers[column] else ~np.uint64(0)
            total += mix(word + salts[column])
        digests[row] = total
