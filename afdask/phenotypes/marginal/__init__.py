"""The marginal tests of each gene against each phenotype, and the sample models for independent samples."""
