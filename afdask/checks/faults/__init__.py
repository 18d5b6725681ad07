"""The checks, with one file for each kind of fault."""
