"""This package reads tables with typed columns: DataFrames, Parquet, workbooks, and R, SPSS, Stata and SAS files."""
