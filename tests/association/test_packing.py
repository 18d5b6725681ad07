"""Sorted runs on their way to scratch and back."""

from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from afdask.subsets.packing import packed, unpacked


@given(st.lists(st.floats(min_value=0, width=32), max_size=300), st.lists(st.integers(0, 300), max_size=5))
def test_each_range_comes_back_bit_for_bit(values, cuts):
    run = np.sort(np.array(values, np.float32))
    edges = np.minimum([0, *sorted(cuts), 300], len(run))
    stored, places = packed(run, edges)
    for wanted, place in zip(pairwise(edges), pairwise(places), strict=True):
        assert unpacked([stored[slice(*place)]], wanted[1] - wanted[0]).tobytes() == run[slice(*wanted)].tobytes()
    assert unpacked([stored], len(run)).tobytes() == run.tobytes()


def test_a_whole_run_takes_under_a_third_of_its_bytes():
    run = np.sort(np.random.default_rng(0).gamma(2, size=2**21).astype(np.float32))
    assert packed(run, np.array([0, len(run)]))[0].nbytes < run.nbytes / 3
