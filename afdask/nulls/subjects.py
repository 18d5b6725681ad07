"""Samples that come in subjects: the null flips the sign of each subject's term, and the bootstrap draws subjects."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from afdask.nulls.product import ProductSource, Resampler
from afdask.nulls.scheme import Scheme, TestedGenes
from afdask.nulls.source import Source
from afdask.phenotypes.design import Design
from afdask.phenotypes.subjects.terms import SubjectTerms
from afdask.phenotypes.subjects.tests import SubjectTests
from afdask.schema import Array
from afdask.storage.scratch import Scratch

_FEWEST_SUBJECTS = 20
# A shuffle exchanges trajectories among this many subjects with about as many samples.
_NEIGHBOURS = 8


class SubjectFlips(Scheme):
    """The scheme for samples that come in subjects. A draw gives each subject's term a random sign."""

    name, draw, bootstrap_units = "permutation", "sign flip", "whole subjects"
    description = "{count} of the subjects' terms"
    gives_way = True

    def __init__(self, cohort: xr.Dataset, permutations: Any) -> None:
        self.draws, self._count = permutations, len(set(cohort["subject"].values))

    @classmethod
    def asked_by(cls, cohort: xr.Dataset, null: str, permutations: Any) -> str:
        return "subject=" if "subject" in cohort else ""

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        return bool(attrs.get("subject"))

    def source(self, scratch: Scratch, genes: TestedGenes, key: int) -> Source:
        tests = genes.tests
        assert isinstance(tests, SubjectTests)
        return ProductSource.of(
            scratch,
            Resampler(partial(_flipped, tests.terms, self._count, key), tests.rows),
            genes.residuals,
            len(tests.slots),
            tuple(terms.degrees for terms in tests.terms),
            position=genes.positions,
            factors=genes.table["null_scale"].astype(np.float32),
        )

    def resample(self, design: Design, random: np.random.Generator) -> tuple[Array, Design]:
        """Return the samples and the design of a bootstrap draw of subjects. A subject drawn twice counts as two."""
        members = _members(design)
        chosen = [members[subject] for subject in random.integers(self._count, size=self._count)]
        drawn = np.concatenate(chosen)
        return drawn, design.take(drawn, np.repeat(np.arange(self._count), list(map(len, chosen))))

    def shuffle(self, design: Design, random: np.random.Generator) -> Array:
        """Return a shuffle in which each subject takes the samples of another subject of about the same size.

        The samples keep their cyclic order but start at a random one, so that a visit need not keep its place.
        """
        members, order = _members(design), np.empty(len(design.values), dtype=np.int64)
        by_size = np.argsort(list(map(len, members)) + random.random(self._count))
        for near in map(random.permutation, np.array_split(by_size, max(1, self._count // _NEIGHBOURS))):
            for own, other, start in zip(near, np.roll(near, 1), random.random(len(near)), strict=True):
                size, given = len(members[own]), members[other]
                order[members[own]] = given[((np.arange(size) / size + start) % 1 * len(given)).astype(np.int64)]
        return order

    def signs(self, design: Design, random: np.random.Generator) -> Array:
        return random.choice([-1.0, 1.0], self._count)[design.subjects]

    def warnings(self, genes: TestedGenes, names: tuple[str, ...]) -> list[str]:
        assert isinstance(genes.tests, SubjectTests)
        counts = [int(np.count_nonzero(terms.shares > 0.01 / len(terms.shares) ** 2)) for terms in genes.tests.terms]
        needed = max(_FEWEST_SUBJECTS, int(np.ceil(1 + np.log2(len(genes.positions) / 0.05))))
        return [
            f'Too few subjects: phenotype "{name}" rests on {count}, whose signs alone cannot give a p-value below '
            f"{2.0 ** (1 - count):.1g}. Testing {len(genes.positions):,} genes needs {needed} or more. Its smaller "
            "p-values rest on the other genes' null, and may be too small."
            for name, count in zip(names, counts, strict=True)
            if count < needed
        ]


def draw_signs(key: int, draws: slice, subjects: int) -> Array:
    """Return random signs (draws, subjects). Each draw has a stream of its own, so any task can make any draw."""
    bits = [np.random.PCG64([key, number]).random_raw(subjects) & 1 for number in range(draws.start, draws.stop)]
    return 2.0 * np.array(bits) - 1


def _flipped(terms: list[SubjectTerms], subjects: int, key: int, draws: slice) -> Array:
    """Return the vectors (K·draws, rows) whose products with a gene are its sums of flipped terms."""
    signs = draw_signs(key, draws, subjects)
    return np.vstack([each.flipped(signs) for each in terms], dtype=np.float32)


def _members(design: Design) -> list[Array]:
    """Return the positions of each subject's samples."""
    assert design.subjects is not None
    return np.split(np.argsort(design.subjects, kind="stable"), np.cumsum(np.bincount(design.subjects))[:-1])
