"""Match the matrix to the sample table: which way it runs, and which sample is which."""
