"""Find the rows of the matrix that hold numbers but are no genes, such as spike-ins and totals."""

import math
import re
from collections import Counter

import numpy as np

from afdask.cohort.genes.names import fitting
from afdask.cohort.matching.layout import Layout
from afdask.cohort.matrix.reading import Reader
from afdask.errors import InputError, some
from afdask.formats.cells.numbers import NumberStyle
from afdask.formats.context import Context
from afdask.formats.grid import BadCell, Table

# Patterns of names, by the reason for leaving such rows out. R puts an X before a leading underscore.
_NAMES = {
    # Counters put an underscore before their tallies, or else an N_ or "Unassigned". Others are those of HUMAnN,
    # MetaPhlAn and samtools.
    "a tally of unassigned reads": r"(?:X__|__?)[A-Za-z][A-Za-z_]+|X_(?:ambiguous|empty|lowaqual|notaligned)|\*"
    r"|no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique"
    r"|N_(?:unmapped|multimapping|noFeature|ambiguous)"
    r"|(?i:unmapped|unaligned|unassigned)(?:[ _.]reads)?|Unassigned_[A-Za-z_]+|UNINTEGRATED|UNGROUPED|UNCLASSIFIED",
    # The sets of the External RNA Controls Consortium, Lexogen, Affymetrix and Qiagen. ERCC1 is a gene.
    "a spike-in control": r"(?i:g?ERCC[-_. ]?0\d{4}(?:[-_.][^\0]*)?|spike[-_. ]?ins?(?:[-_. \d][^\0]*)?)"
    r"|SIRV\d[^\0]*|AFFX[-_.][A-Za-z][^\0]*|UniSp\d+",
    "a decoy of the search": r"REV__[^\0]*",
    "a control of the assay": r"(?:Incubation|Amplification|Extension|Inc|Det|Ext) (?:[Cc]ontrol|Ctrl)(?: \d+)?"
    r"|(?:POS|NEG)_[A-H](?: ?\([\d.]+\))?|NegControl(?:Probe|Codeword)_[^\0]*",
}
# These names count only in an unbroken run at either end of the matrix. Case and punctuation are ignored.
_AT_THE_ENDS = {
    "a summary of the others": r"(?:grand)?totals?|sum|mean|average|median|lib(?:rary)?size|numotus",
    "a detail of the samples": r"(?:sample|subject|patient|gene|batch|plate|run|visit|injection)(?:id|no|number|order)?"
    r"|label|class|group|condition|treatment|time|timepoint|replicate|order|index|age|sex|gender|[fi]?id"
    r"|[pm]at|phenotype|rin|eweight|well|lane|slide",
}
# Only so many rows are searched for copies of the sample table, since that takes another reading of them.
_FIRST_ROWS, _LAST_ROWS = 2000, 100


def not_genes(reader: Reader, table: Table, layout: Layout, context: Context) -> dict[int, str]:
    """Return the position of each row that is no gene, with the reason for leaving it out."""
    genes = layout.genes
    named = set(fitting(genes, "|".join(_NAMES.values())))
    found = {at: _reason(name, _NAMES) for at, name in enumerate(genes) if name in named} if named else {}
    counts = Counter(found.values())  # Where most names have one such form, those rows are what is studied.
    found = {at: reason for at, reason in found.items() if 2 * counts[reason] <= len(genes)}
    found |= dict.fromkeys(_copies(reader, table, layout), "a copy of a column of the sample table")
    for places in (range(len(genes)), reversed(range(len(genes)))):
        for at in places:
            reason = found.get(at) or _reason(re.sub(r"[\W_]", "", genes[at]).casefold(), _AT_THE_ENDS)
            if not reason:
                break
            found[at] = reason
    for reason in dict.fromkeys(found.values()):
        names = [layout.genes[at] for at in found if found[at] == reason]
        context.notify(f"{reader.grid.name}: left out, each being {reason}: {some(names, 5)}.")
    if len(found) == len(genes):
        raise InputError(f"{reader.grid.name} holds no genes. Check that it is the right input, and that it is whole.")
    return found


def _reason(name: str, patterns: dict[str, str]) -> str:
    """Return the reason whose pattern matches the name, or ""."""
    return next((reason for reason, pattern in patterns.items() if re.fullmatch(pattern, name)), "")


def _copies(reader: Reader, table: Table, layout: Layout) -> list[int]:
    """Return the positions of the rows that have both the name and the values of a column of the sample table."""
    columns = {title.casefold(): at for at, title in enumerate(table.header) if title}
    places = range(len(layout.genes))
    searched = places if layout.gene_columns is not None else sorted({*places[:_FIRST_ROWS], *places[-_LAST_ROWS:]})
    named = [at for at in searched if layout.genes[at].casefold() in columns]
    if not named or reader.grid.dask_array is not None:
        return []
    try:
        values = reader.few(*layout.in_grid(np.array(named), np.arange(len(layout.places))))
    except BadCell:  # The bad cell is reported, with its place, when the matrix is read.
        return []
    copies = []
    for at, measured in zip(named, values, strict=True):
        cells = table.cells(columns[layout.genes[at].casefold()])
        parsed = (NumberStyle().parse(cells[row].replace(",", ".")) for row in layout.table_rows)
        listed = np.array([math.nan if number is None else number for number in parsed])
        both = ~np.isnan(listed + measured)
        if 2 * both.sum() > len(both) and np.allclose(measured[both], listed[both], rtol=1e-6):
            copies.append(at)
    return copies
