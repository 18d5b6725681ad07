"""Several cohorts, combined or compared from their z-scores alone."""
