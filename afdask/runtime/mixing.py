"""SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), for kernels. Unlike NumPy's generators, it never changes."""

import numpy as np

from afdask.runtime.compiled import helper

INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


@helper
def mix(state: np.uint64) -> np.uint64:
    """Return a one-to-one scramble of a 64-bit `state`. Changing one bit changes about half the bits of the result."""
    state = (state ^ (state >> np.uint64(30))) * _FIRST
    state = (state ^ (state >> np.uint64(27))) * _SECOND
    return state ^ (state >> np.uint64(31))
