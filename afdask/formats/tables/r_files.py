"""This file chooses the matrix and the tables among the objects of an .rds or .RData file. No R code is run."""

from collections.abc import Callable
from typing import Any

from afdask.errors import InputError, option, some
from afdask.formats.cells.numbers import texts
from afdask.formats.context import Context
from afdask.formats.files import File, reading, whole
from afdask.formats.grid import Grid, Table
from afdask.formats.tables import r_objects
from afdask.formats.tables.labelled import FrameParts, StoredFrame
from afdask.formats.tables.separate_process import run_apart, try_r

_SAVE = 'saveRDS({}, "matrix.rds"); saveRDS({}, "samples.rds")'
# Each key is a part of the name of an R class that holds measurements. Its value is the R code that exports them.
_CONTAINERS = {
    **dict.fromkeys(("Experiment", "DESeq"), _SAVE.format("as.matrix(assay(x))", "as.data.frame(colData(x))")),
    **dict.fromkeys(("ExpressionSet", "MSnSet"), _SAVE.format("exprs(x)", "pData(x)")),
    **dict.fromkeys(("RatioSet", "MethylSet"), _SAVE.format("getBeta(x)", "as.data.frame(colData(x))")),
    "Seurat": _SAVE.format("as.matrix(GetAssayData(x))", "x@meta.data"),
    "phyloseq": _SAVE.format('as(otu_table(x), "matrix")', "data.frame(sample_data(x))"),
    "Matrix": 'saveRDS(as.matrix(x), "matrix.rds")',
}
_LINES = {**_CONTAINERS, "Frame": 'saveRDS(as.data.frame(x), "samples.rds")', "": _CONTAINERS["Matrix"]}
_FIX = (
    "It may be cut short, or hold more than matrices and data frames. In R, with x the matrix and y the table's plain "
    f"columns, run: {_SAVE.format('as.matrix(x)', 'y')}"
)


class RFile(FrameParts):
    """The matrices and data frames of an R file. One inside a list, such as a DGEList, is named like ``x$counts``."""

    noun, keyword = "object", "layer"

    def __init__(self, file: File, context: Context) -> None:
        self.name, self.context = file.name, context
        data = whole(file)
        self._objects: dict[str, Any] = {}
        self._frames: dict[str, StoredFrame] = {}
        self._classes: dict[str, str] = {}
        try:
            with reading(self.name, "an R data file", _FIX):
                if len(data) == file.size:  # A compressed file's checksum has already shown that it is undamaged.
                    run_apart(try_r, file.path, r_objects.DEEPEST_CALLS)
                root = r_objects.parse(data)
        except InputError:
            if classes := [part for part in _LINES if part not in ("", "Matrix") and part.encode() in data]:
                raise InputError(f"{self.name} holds {_unreadable(classes)}") from None
            raise
        with reading(self.name, "an R data file", _FIX):
            workspace = r_objects.pairs(root)
            for name, node in (workspace or {"": root}).items():
                self._collect(name, node, depth=2)
        self.names, self._is_workspace = list(self._objects), bool(workspace)
        if not self.names:
            raise InputError(f"{self.name} holds {_unreadable(list(self._classes.values()))}")

    def _collect(self, name: str, node: Any, depth: int) -> None:
        """Record a matrix or data frame, search a list to this `depth`, or note the class of any other object."""
        kind = r_objects.kind(node)
        if kind in ("matrix", "data frame"):
            self._objects[name] = node
        elif kind == "list" and depth:
            for number, (part, inner) in enumerate(r_objects.elements(node), 1):
                inside = f"{name}${part or number}".lstrip("$")
                self._collect(f"{inside}#{number}" if inside in self._objects else inside, inner, depth - 1)
        else:
            self._classes[name] = kind

    def frame(self, part: str) -> StoredFrame:
        if part not in self._frames:
            with reading(self.name, "an R data file", _FIX):
                self._frames[part] = r_objects.to_frame(self._objects[part], self.context.text_encoding())
        return self._frames[part]

    def likely_grids(self) -> list[str]:
        """Return the largest matrices, which leaves out a design matrix, or else the frames with the most numbers."""
        if matrices := self._of_kind("matrix"):
            sizes = {name: len(self._objects[name].value) for name in matrices}
            return [name for name, size in sizes.items() if 10 * size >= max(sizes.values())]
        if containers := self._containers():
            raise InputError(f"{self.name} holds {_unreadable(list(containers.values()))}")
        sizes = {name: self.frame(name)[0].select_dtypes("number").size for name in self._of_kind("data frame")}
        return [name for name, size in sizes.items() if 2 * size >= max(sizes.values())]

    def likely_tables(self) -> list[str]:
        """Return the data frames, except any that holds the samples' measurements or describes the features.

        Two data frames in one list that share values in a column are tables to be joined, so both are kept.
        """
        frames = [name for name in self._of_kind("data frame") if name != self.matrix]
        if len(frames) < 2 or (self.matrix is None and (self._containers() or len(self.likely_grids()) > 1)):
            return frames
        name = self.likely_grids()[0] if self.matrix is None else self.matrix
        matrix = self.frame(name)[0]
        titles = {other: set(self.frame(other)[0]) for other in frames}
        sides = {*matrix.index, *matrix.columns}

        def is_linked(one: str) -> bool:
            beside = (two for two in frames if two != one and self._in_one_list([one, two]))
            shared = ((two, title) for two in beside for title in titles[one] & titles[two])
            return any(not {*self.frame(one)[0][title]}.isdisjoint(self.frame(two)[0][title]) for two, title in shared)

        frames = [one for one in frames if 2 * len(titles[one] & sides) <= len(titles[one]) or is_linked(one)]
        return [one for one in frames if len(self.frame(one)[0]) != len(matrix) or is_linked(one)] or frames

    def joined_tables(self) -> list[str]:
        likely = self.likely_tables()
        return likely if self._in_one_list(likely) else []

    def _in_one_list(self, parts: list[str]) -> bool:
        """Return whether these are several parts of one list. Unlike a workspace, a list groups objects on purpose."""
        lists = {part.rpartition("$")[0] for part in parts}
        return len(parts) > 1 and len(lists) == 1 and (lists != {""} or not self._is_workspace)

    def check_matrix(self, grid: Grid, table: Table, are_samples: Callable[[list[str]], Any]) -> None:
        """Refuse a guess at the matrix if another object has at least half as many numbers for the same samples.

        A smaller object gets a warning if it has more features than samples, which principal components and design
        matrices never have. An object that cannot be read is a rival of a matrix that is as small as those.
        """
        if self.context.layer is not None:
            return
        size = sum(grid.heights) * (len(grid.header) - len(grid.text_columns))
        is_rival = {}
        for name, other in ((name, self.frame(name)[0]) for name in self.names if name != self.matrix):
            sides = () if other.empty else map(texts, (other.columns, other.index, other.iloc[:, 0]))
            if samples := next(filter(are_samples, sides), None):
                numbers = len(other) * sum(
                    title not in table.header for title in texts(other.select_dtypes("number").columns)
                )
                if 2 * numbers >= size or numbers > len(samples) ** 2:
                    is_rival[name] = 2 * numbers >= size
        advice = ""
        for name, kind in self._containers().items():
            is_rival[name], advice = size <= len(table.cells(0)) ** 2, f' "{name}" is {_unreadable([kind])}'
        fix = f"Name the one meant with {option('layer')}.{advice}"
        if rivals := [name for name in is_rival if is_rival[name]]:
            raise InputError(f"{self.name}: any of {some([*rivals, self.matrix], 10)} could be the expression. {fix}")
        if is_rival:
            self.context.warn(
                f'{self.name}: "{self.matrix}" was read, but the expression could be {some(is_rival)}. {fix}'
            )

    def _of_kind(self, kind: str) -> list[str]:
        """Return the objects of this kind. Objects in a list, such as a fitted model, count only as a last resort."""
        names = [name for name, node in self._objects.items() if r_objects.kind(node) == kind]
        return [name for name in names if "$" not in name] or names

    def _containers(self) -> dict[str, str]:
        """Return the class of each object that holds measurements but cannot be read, by the object's name."""
        return {name: kind for name, kind in self._classes.items() if any(part in kind for part in _CONTAINERS)}


def _unreadable(classes: list[str]) -> str:
    """Return the end of a message that names one of these R classes, and the R code that exports such an object."""
    part = next(part for part in _LINES if any(part in kind for kind in [*classes, ""]))
    held = next((kind for kind in classes if part in kind), "list")
    return (
        f'an R object of the class "{held}", and only matrices and data frames can be read. '
        f"In R, with x that object, run: {_LINES[part]}"
    )
