"""Match the matrix to the sample table: find which way the matrix runs, and which sample is which.

One rule decides. The matrix's header, and each of its columns of labels, is compared with each column of the sample
table. The pair that shares the most identifiers names the samples, and words count before numbers, which can agree by
chance. If two pairs are equally good and disagree, the input is refused. Samples are never paired by position.

Names are compared in up to three ways, each only where the one before is not enough:

1. Names are compared letter for letter.
2. Case, punctuation and R's prefix "X" are ignored (`identifiers.py`).
3. An identifier is looked for inside a longer name, such as a file's path (`decorations.py`).

`orientation.py` applies the rule, and `layout.py` then says what the other rows and columns are. Before that,
`sample_tables.py` joins several sample tables into one, and `long_tables.py` makes a long table wide.
"""
