"""From field patterns to the matrix that estimates their moments."""
