"""What to try when the calibration check finds a study's p-values too small."""

from collections.abc import Mapping, Sequence
from typing import Any

from afdask.errors import option


def what_to_try(options: Mapping[Any, Any], groups: Sequence[tuple[str, str]]) -> str:
    """Return a sentence of advice, given the study's `options` and each null and group of genes that was inflated."""
    if options.get("procedure") == "published":
        return f"Try the default procedure: leave out {option('procedure')}."
    if not options.get("robust"):
        return "Try the robust tests, which are the default: leave out robust=False (--no-robust)."
    steps = []
    if options.get("transform") != "inverse-normal":
        steps.append(f"{option('transform', 'inverse-normal')}, or a log scale if the values are not on one")
    if options.get("null") == "gaussian":
        steps.append(f"permutations, by leaving out {option('null')} or, in a small study, by giving your own")
    if any(group != "all genes" for _, group in groups):
        steps.append("leaving out the genes that are detected in few samples")
    if any(null == "flipped" for null, _ in groups):
        steps.append("adding as a covariate whatever makes some samples noisier, such as their batch or site")
    steps.append("leaving out outlying samples, and merging a phenotype's rare levels")
    return f"Try, and check again: {'; '.join(steps)}."
