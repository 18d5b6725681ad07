"""Results written down directly, so that tests know the answer and need no bootstrap."""

import numpy as np
import xarray as xr

from afdask.schema import decode_patterns, encode_patterns, text_array, variables

SIGNS = np.array([[1, 1, 0, 0], [-1, 0, 1, 0], [0, -1, 0, 1], [0, 0, -1, -1], [1, 0, 0, -1], [0, 1, 1, 0]])


def result_of(codes, *, significant=None, pvalue=None, signed=None, genes=None, phenotypes=None):
    """A bootstrapped result with these codes (replicates, genes)."""
    codes = np.asarray(codes)
    count = codes.shape[1]
    phenotypes = phenotypes or list("abcd")
    signed = decode_patterns(codes[0], len(phenotypes)) if signed is None else signed
    significant = np.ones(count, bool) if significant is None else np.asarray(significant)
    random = np.random.default_rng(0)
    if pvalue is None:
        pvalue = np.where(significant, random.uniform(1e-7, 1e-6, count), random.uniform(0.1, 1, count))
    # A weight of 0 has no strong evidence, which the replicates would contradict.
    evidence = random.uniform(0, 3, signed.shape) + 8 * np.abs(signed)
    data = variables(
        pvalue=pvalue,
        qvalue=np.minimum(1, 2 * np.asarray(pvalue)),
        significant=significant,
        at_floor=np.zeros(count, bool),
        weight=np.abs(signed),
        signed_weight=signed,
        evidence=evidence,
        marginal_pvalue=np.exp(-evidence),
        direction=np.where(signed < 0, -1, 1),
        pattern=codes,
        variability=4 * np.var(decode_patterns(codes, len(phenotypes)) != 0, axis=0),
    )
    coords = {"gene": text_array(genes or (f"g{n}" for n in range(count))), "phenotype": text_array(phenotypes)}
    axes = {"genes": count, "phenotypes": list(phenotypes)}
    return xr.Dataset(data, coords, {"method": "afp", "permutations": 100, "seed": 0, "notices": []} | axes)


def blocks(sizes, *, keep=0.8, scattered=0, replicates=40, **options):
    """The truth and the result for groups that each keep their pattern in a share of the replicates.

    The `scattered` genes have a random pattern in every replicate.
    """
    random = np.random.default_rng(1)
    truth = np.repeat([*range(1, len(sizes) + 1), 0], [*sizes, scattered])
    signed = SIGNS[truth - 1]
    kept = (random.random((replicates, truth.size)) < keep) & (truth > 0)
    codes = np.where(kept, encode_patterns(signed), random.integers(3**4, size=kept.shape))
    return truth, result_of(codes, signed=signed, **options)


def many_phenotypes(sizes, phenotypes, replicates=10):
    """As `blocks`, with ``replicate_weight``. Each weight is drawn anew in a tenth of the replicates."""
    random = np.random.default_rng(2)
    truth = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    signed = SIGNS[truth - 1][:, np.arange(phenotypes) % 4]
    shape = (replicates, *signed.shape)
    weights = np.where(random.random(shape) < 0.1, random.integers(-1, 2, shape), signed).astype(np.int8)
    few = result_of(np.zeros((1, truth.size), int))
    names = [f"trait {number}" for number in range(phenotypes)]
    evidence = random.exponential(0.5, signed.shape) + 8 * np.abs(signed)
    data = variables(
        weight=np.abs(signed),
        signed_weight=signed,
        evidence=evidence,
        marginal_pvalue=np.exp(-evidence),
        direction=np.where(signed < 0, -1, 1),
        variability=4 * np.var(weights != 0, axis=0),
    ) | {"replicate_weight": (("replicate", "gene", "phenotype"), weights)}
    result = few.drop_dims(["phenotype", "replicate"]).assign(data).assign_coords(phenotype=text_array(names))
    return truth, result.assign_attrs(phenotypes=names)


def naive_comembership(codes, phenotypes=4):
    """The definition: the share of replicates in which two whole signed vectors are equal."""
    weights = decode_patterns(np.asarray(codes), phenotypes)
    return (weights[:, :, None, :] == weights[:, None, :, :]).all(axis=3).mean(axis=0)


def groups_of(labels):
    """The partition, whatever its numbering, without the scattered genes."""
    return {frozenset(np.flatnonzero(labels == label)) for label in set(labels) - {0}}
