"""Read the numbers of the matrix in tasks, and transform them."""
