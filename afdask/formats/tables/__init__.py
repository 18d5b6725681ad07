"""Tables whose columns have types: DataFrames, Parquet, workbooks, and the files of R, SPSS, Stata and SAS."""
