"""Everything that doubts a study that could be read. `review.py` lists the checks, and each has a file of its own."""
