"""The types of phenotype, one file for each, and how their columns are coded."""
