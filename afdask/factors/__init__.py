"""Find broad patterns in the expression, such as unrecorded batches, and add them as covariates."""
