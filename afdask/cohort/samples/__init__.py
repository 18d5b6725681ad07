"""The samples that are kept, with their phenotypes, covariates and subjects."""
