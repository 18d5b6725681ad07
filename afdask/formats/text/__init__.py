"""This package reads delimited text, and the formats that are built on it."""
