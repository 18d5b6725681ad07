"""The figures. Each function returns a matplotlib Figure, which shows in a notebook and has ``savefig``.

No function changes pyplot's state. If there is nothing to draw, the figure holds a sentence that says so.
"""

from afdask.report.figures.charts import calibration, evidence, histogram, overlap, pathways, patterns, qq
from afdask.report.figures.cohort_plot import cohort
from afdask.report.figures.gene_plot import gene
from afdask.report.figures.heatmaps import comembership, modules, signed_evidence

__all__ = [
    "calibration",
    "cohort",
    "comembership",
    "evidence",
    "gene",
    "histogram",
    "modules",
    "overlap",
    "pathways",
    "patterns",
    "qq",
    "signed_evidence",
]
