"""This package decides what the text of a cell means: a number, a missing value, a date or a level."""
