"""Decide which samples are kept, and code their phenotypes, covariates and subjects."""
