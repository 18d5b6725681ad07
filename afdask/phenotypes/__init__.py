"""The types of phenotype, their fits on the covariates, and the marginal tests of genes against them.

Shapes are written with n for samples, g for genes, K for phenotypes and q for coefficients. *Evidence* is minus the
natural log of a p-value.
"""
