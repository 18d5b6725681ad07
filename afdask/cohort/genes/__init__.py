"""The genes' names and symbols, and files of gene sets."""
