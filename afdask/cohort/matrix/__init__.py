"""Read the numbers of the matrix in Dask tasks, and transform them.

A file is read in *pieces*, whose shape suits its format. The numbers of one piece are a *tile*, which is kept in memory
or in a scratch file. Tiles are then put together as *blocks*, each of some genes and all samples.
"""
