"""Test the modules for enrichment in gene sets."""
