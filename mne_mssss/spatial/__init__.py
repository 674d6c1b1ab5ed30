"""The matrix of a filter, at any position of the head."""
