"""The Gaussian null: rows drawn from the law of a random rotation, which needs no expression."""

from dataclasses import dataclass

import numpy as np

from afdask.errors import option
from afdask.nulls.rotation import RotationLaw
from afdask.nulls.scheme import Scheme, TestedGenes
from afdask.nulls.source import Drawer, HeldBlocks, Source
from afdask.runtime.compiled import kernel
from afdask.runtime.mixing import INCREMENT, mix
from afdask.schema import Array
from afdask.storage.scratch import Scratch

# With fewer samples, read counts pass Bonferroni's threshold too often. benchmarks/gaussian.py measures this.
_FEWEST_SAMPLES = 20
_ADVISED_FROM_SAMPLES = 1000


class Gaussian(Scheme):
    """The scheme that draws null correlations from their `RotationLaw`, in place of permuting the samples."""

    name, draw = "gaussian", "Gaussian draw"
    description = "{count} from the correlations' joint law under Gaussian noise"
    remedy = f"permutations, by leaving out {option('null')} or, in a small study, by giving your own"
    reads_expression, gives_way = False, True

    def law(self, genes: TestedGenes) -> RotationLaw:
        return RotationLaw.of(genes.tests)

    def source(self, scratch: Scratch, genes: TestedGenes, key: int) -> Source:
        law = self.law(genes)
        return GaussianSource(len(law.loadings), len(genes.positions), law.rank, law.degrees, law, key)

    def products_per_value(self, samples: int) -> int:
        return 100

    @classmethod
    def stands_in_for(cls, other: Scheme, samples: int) -> bool:
        return other.tends_to_gaussian and samples >= _ADVISED_FROM_SAMPLES

    def warnings(self, genes: TestedGenes, names: tuple[str, ...]) -> list[str]:
        counts = [len(fit.samples) for fit in genes.tests.fits]
        if min(counts) >= _FEWEST_SAMPLES:
            return []
        return [
            f'null="gaussian" is known to hold its level only from {_FEWEST_SAMPLES} samples, and phenotype '
            f'"{names[np.argmin(counts)]}" has {min(counts)}. Leave out null= (--null), to use permutations.'
        ]


@dataclass(frozen=True)
class GaussianSource(Source):
    """Null correlations from a `RotationLaw`. A row's random bits are a hash of the key, its draw and its gene."""

    law: RotationLaw
    key: int

    @property
    def strip_genes(self) -> int:
        return 2048

    def drawer(self, genes: slice, held: HeldBlocks) -> Drawer:
        return self.correlations

    def correlations(self, draws: slice, genes: slice) -> Array:
        """Return the null correlations (K, draws, genes) in float32.

        Only the first coordinates of the random unit vector are needed, and they are drawn two at a time. In d
        dimensions, a pair has a uniform angle, and leaves the other coordinates a share U^(2/(d − 2)) of the squared
        length, where U is uniform.
        """
        shape = draws.stop - draws.start, genes.stop - genes.start
        pairs = (self.law.rank + 1) // 2
        points, left = np.empty((pairs, 2, *shape), dtype=np.float32), np.ones(shape, dtype=np.float32)
        for pair, point in enumerate(points):
            uniform, angle = point
            _uniforms_and_angles(np.uint64(self.key), pair, draws.start, genes.start, uniform, angle)
            square = -left * np.expm1(np.log(uniform) * np.float32(2 / (self.law.dimensions - 2 * pair - 2)))
            left -= square
            np.cos(angle, out=uniform)
            np.sin(angle, out=angle)
            point *= np.sqrt(square)
        return np.tensordot(self.law.loadings.astype(np.float32), points.reshape(-1, *shape)[: self.law.rank], 1)


@kernel
def _uniforms_and_angles(key: np.uint64, pair: int, draw: int, gene: int, uniforms: Array, angles: Array) -> None:
    """Fill `uniforms` and `angles` (draws, genes) with uniform values on (0, 1) and on [0, 2π).

    The arrays start at this `draw` and this `gene`, and serve this `pair` of coordinates. Of each 64 random bits, the
    uniform takes 40, because its smallest values make the tail of the null. The angle takes the other 24.
    """
    for row in range(len(uniforms)):
        start = mix(mix(key + np.uint64(draw + row) * INCREMENT) + np.uint64(pair) * INCREMENT)
        for column in range(uniforms.shape[1]):
            bits = mix(start + np.uint64(gene + column) * INCREMENT)
            uniforms[row, column] = (np.int64(bits >> np.uint64(24)) + 0.5) * 2.0**-40
            angles[row, column] = np.int32(bits & np.uint64(2**24 - 1)) * (2 * np.pi * 2.0**-24)
