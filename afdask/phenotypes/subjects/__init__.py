"""The marginal tests of samples that come in subjects."""
