"""Test some genes of one stratum of a meta-analysis and draw their replicates, by the same steps as for a cohort.

The null is drawn from the z-scores' normal law, and its size does not follow the number of genes. So a gene's result
does not depend on which other genes are tested with it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from afdask.association.analysis import GivenEvidence
from afdask.association.below_floor import log_pvalues
from afdask.association.method import as_batch, best_subsets, pooled_test
from afdask.association.outcome import passes_cutoff
from afdask.association.settings import Settings
from afdask.meta.weighting import Stratum, Weighting
from afdask.nulls.gaussian import GaussianSource
from afdask.nulls.null import Null
from afdask.nulls.rotation import RotationLaw
from afdask.nulls.scheme import stream_key
from afdask.nulls.tiles import ChunkSizes
from afdask.phenotypes.marginal.evidence import rows_to_evidence, wald_evidence
from afdask.runtime.compute import compute
from afdask.schema import PATTERN_PHENOTYPES, Array, encode_patterns
from afdask.storage.chunks import spans
from afdask.storage.scratch import Scratch, ScratchArray

ROWS_PER_DRAW = 20_000
# The law of correlations in so many dimensions is that of normal z-scores, divided by the root of this number.
_DIMENSIONS = 10_000
# A p-value that rests on fewer null rows than this is less precise than its estimate by importance sampling.
_FEWEST_ROWS = 400
_REPLICATE_VALUES = 2**22


@dataclass(frozen=True)
class Share:
    """The genes that one task tests, with their `zscores` (cohorts, genes, K).

    They belong to the stratum with this `number`, and start at position `first` among that stratum's genes.
    """

    stratum: Stratum
    number: int
    first: int
    zscores: ScratchArray


def tested_share(
    scratch: Scratch, settings: Settings, weighting: Weighting, share: Share, replicates: int
) -> dict[str, Array]:
    """Return the results of a share's genes, with the genes on the first axis of each array."""
    given, stratum = share.zscores.get(), share.stratum
    zscore, heterogeneity = weighting.combined(given)
    tested = weighting.to_stratum(zscore, ~np.isnan(given), stratum)
    count, refines = len(stratum.phenotypes), settings.refine
    settings = replace(settings, subsets=type(settings.subsets)(count), chunk_sizes=ChunkSizes.of(count), refine=False)
    law = RotationLaw.with_correlation(stratum.correlation, _DIMENSIONS)
    source = GaussianSource(count, ROWS_PER_DRAW, law.rank, law.degrees, law, stream_key(settings.seed))
    with scratch.nested() as inner:
        null = Null.of(inner, source, settings.permutations, settings.chunk_sizes, settings.subsets.arrange)
        analysis = GivenEvidence(inner, settings, wald_evidence(tested.T), null)
        outcome = pooled_test(analysis, settings.method)
        logs, seam = np.log(outcome.pvalue), math.log(min(_FEWEST_ROWS / null.rows, 0.01))
        if refines and (is_far := (logs < seam) | outcome.at_floor).any():
            estimates = log_pvalues(analysis, law, analysis.marginal_evidence[:, is_far], outcome.score)
            logs[is_far] = np.minimum(estimates, np.maximum(logs[is_far], seam))
        noise = replace(source, key=stream_key(settings.seed, 1 + share.number))
        own = np.nan_to_num(zscore[:, stratum.phenotypes]).T
        patterns = _replicates(analysis, noise, share, own, ~np.isnan(zscore), replicates)
    evidence, weight = wald_evidence(zscore), np.zeros(zscore.shape, bool)
    assert outcome.subset is not None
    weight[:, stratum.phenotypes] = settings.subsets.members(outcome.subset, analysis.marginal_evidence)
    return {
        "zscore": zscore,
        "heterogeneity_pvalue": heterogeneity,
        "evidence": evidence,
        "weight": weight & passes_cutoff(evidence, settings.weight_cutoff),
        "log10_pvalue": logs / math.log(10),
        "statistic": outcome.statistic,
        "at_floor": outcome.at_floor & (not refines),
        "pattern": patterns,
    }


def _replicates(
    analysis: GivenEvidence, noise: GaussianSource, share: Share, zscores: Array, is_known: Array, replicates: int
) -> Array:
    """Return the signed weights (genes, replicates), coded or else with a last axis of all the phenotypes.

    A replicate adds a draw of `noise` to the `zscores` (the stratum's phenotypes, genes). Several replicates are set
    against the null at once, as if they were further genes. `is_known` is (genes, all the phenotypes).
    """
    settings, scratch, columns = analysis.settings, analysis.scratch, share.stratum.phenotypes
    genes, phenotypes = is_known.shape
    is_coded = phenotypes <= PATTERN_PHENOTYPES
    found: list[Array] = [np.empty((genes, 0), np.int32) if is_coded else np.empty((genes, 0, phenotypes), np.int8)]
    for draws in spans(replicates, max(1, _REPLICATE_VALUES // zscores.size)):
        correlations = noise.correlations(draws, slice(share.first, share.first + genes))
        correlations += (zscores / math.sqrt(_DIMENSIONS)).astype(np.float32)[:, None]
        correlations *= is_known.T[columns, None]
        correlations = np.clip(correlations, -0.99, 0.99, out=correlations).reshape(len(columns), -1)
        signs = np.sign(correlations).astype(np.int8)
        evidence = rows_to_evidence(correlations, noise.degrees)
        signs *= passes_cutoff(evidence, settings.weight_cutoff)
        active = np.flatnonzero(signs.any(axis=0))
        evidence, signed = evidence.take(active, axis=1), np.zeros((signs.shape[1], phenotypes), np.int8)
        with scratch.nested() as inner:
            (best,) = compute("Replicates", best_subsets(inner, as_batch(analysis), [inner.put(evidence)], settings))
        signed[active[:, None], columns] = signs.take(active, axis=1).T * settings.subsets.members(
            best["subset"], evidence
        )
        by_gene = signed.reshape(-1, genes, phenotypes).swapaxes(0, 1)
        found.append(encode_patterns(by_gene) if is_coded else by_gene)
    return np.concatenate(found, axis=1)
