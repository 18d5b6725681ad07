"""A text file reads the same however it is cut into ranges of bytes."""

import re
import tempfile
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from afdask import InputError, read_cohort
from afdask.formats.text import delimited
from afdask.formats.text import text_grid as text

SAMPLES = pd.DataFrame({"id": ["Sa", "Sb", "Sc", "Sd"], "y": [1.5, 0.2, 3.1, 2.4]})
ENDS = ["\n", "\r\n", "\r"]
# The name of each encoding, the bytes that start the file, and letters that it has.
ENCODINGS = [
    ("utf-8", b"", "é漢𝛼"),
    ("utf-8", b"\xef\xbb\xbf", "é漢𝛼"),
    ("utf-16-le", b"\xff\xfe", "é漢𝛼"),
    ("utf-32-be", b"\0\0\xfe\xff", "é漢𝛼"),
    ("cp1252", b"", ["né", "üb"]),
    ("cp932", b"", "表漢"),
]
# So many plain rows come first. Only they are looked at before the tasks start.
HEAD = 20


@st.composite
def tables(draw):
    """Return the rows as they are written, the names and values that they stand for, and how they are saved."""
    separator, (encoding, mark, letters) = draw(st.sampled_from(",\t;")), draw(st.sampled_from(ENCODINGS))
    # A quoted name may hold what looks like a whole row, a comment, or an empty line.
    row_like = separator.join(["\nfalse", "1", "2", "3", "4\n"])
    parts = st.lists(st.sampled_from([*letters, separator, '"', "\n", "\n\n", "\n#", row_like, "x"]), max_size=3)
    inner = [[]] * HEAD + draw(st.lists(parts, min_size=1, max_size=12))
    names = [f"g{at}{''.join(own)}z" for at, own in enumerate(inner)]
    values = np.random.default_rng(0).normal(size=(len(names), 4)).round(2)
    values[-1, 1] = np.nan
    rows = [separator.join(["gene", *SAMPLES["id"]])]
    for at, (name, numbers) in enumerate(zip(names, values, strict=True)):
        is_quoted = re.search(f'["\n{separator}]', name) or (at >= HEAD and draw(st.booleans()))
        cell = '"' + name.replace('"', '""') + '"' if is_quoted else name
        before = ["", "", "\n", "# a remark\n", *["\ufeff"] * encoding.startswith("utf")]
        rows.append((draw(st.sampled_from(before)) if at >= HEAD else "") + separator.join([cell, *map(str, numbers)]))
    ends = draw(st.lists(st.sampled_from(ENDS), min_size=1, max_size=3))
    last = draw(st.sampled_from(["", "\n", "\n\n", "\n\x1a"]))

    def saved(rows):
        lines = ("\n".join(rows) + last).split("\n")
        # An empty line that ends in LF, after a line that ends in CR, would make one line end of the two.
        ended = [line + (ends[at % len(ends)] if line else "\r\n") for at, line in enumerate(lines[:-1])]
        return mark + "".join([*ended, lines[-1]]).encode(encoding)

    return rows, names, values, saved, separator, "cp932" if encoding == "cp932" else None


def read(data, size, encoding):
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(scheduler="sync"),
        mock.patch.multiple(text, RANGE_BYTES=size, _RANGE_ROWS=0),
        mock.patch.object(delimited, "_HEAD_CHARACTERS", 0),
    ):
        Path(folder, "a").write_bytes(data)
        return read_cohort(Path(folder, "a"), SAMPLES, "y", encoding=encoding)


@given(tables(), st.integers(2, 90))
def test_any_ranges_give_the_table_that_was_written(table, size):
    rows, names, values, saved, _, encoding = table
    cohort = read(saved(rows), size, encoding)
    assert list(cohort.gene.values) == names
    assert_array_equal(cohort.expression, values)
    assert sorted(cohort.notices) == sorted(read(saved(rows), 10**6, encoding).notices)


@pytest.mark.parametrize("fault", ["long", "short", "short tally", "open", "word", "infinite"])
@settings(max_examples=8)
@given(tables(), st.integers(2, 90), st.data())
def test_any_ranges_name_the_place_of_a_fault(fault, table, size, data):
    rows, _, _, saved, separator, encoding = table
    at = len(rows) if fault == "open" else data.draw(st.integers(HEAD + 1, len(rows)))
    line = "\n".join(rows[:at]).count("\n") + 2
    written, message = {
        "long": ("bad 1 2 3 4 5", f"line {line}, which starts .* has 6 fields"),
        "short": ("bad 1 2 3", f"line {line}, which starts .* has 4 fields"),
        "short tally": ("__ambiguous 1 2", f"line {line}, which starts .* has 3 fields"),
        "open": ('"bad 1 2 3 4', f"line {line} opens a quote"),
        "word": ("bad 1 low 3 4", rf'"bad" \(data row {at}\) in sample Sb is "low"'),
        "infinite": ("bad 1 2 inf 4", '"bad" has the value inf in sample Sc'),
    }[fault]
    with pytest.raises(InputError, match=message):
        read(saved([*rows[:at], written.replace(" ", separator), *rows[at:]]), size, encoding)
