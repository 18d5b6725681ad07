"""The HTML report, with one file for each of its parts."""
