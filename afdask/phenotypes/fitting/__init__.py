"""Fit each phenotype on the covariates, and estimate each gene's effect."""
