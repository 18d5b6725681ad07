"""The clustering of the co-membership matrix: tight clustering and its alternatives."""
