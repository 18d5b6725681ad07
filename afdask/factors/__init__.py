"""Find hidden factors, which are broad patterns in the expression such as unrecorded batches, and add them as
covariates.
"""
