"""Hidden factors: broad patterns in the expression, such as unrecorded batches, added as covariates."""
