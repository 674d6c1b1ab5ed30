"""What a filter does over time, around its matrix."""
