"""Checks for what could make a readable study's findings wrong.

`review.py` lists the checks and runs them, `study.py` is what each check is given, and `faults/` has a file for each.
"""
