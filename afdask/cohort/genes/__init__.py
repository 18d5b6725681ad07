"""Read the genes' names, symbols and gene sets, and find the rows of a matrix that are no genes."""
