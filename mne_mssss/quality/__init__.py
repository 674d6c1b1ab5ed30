"""What a filter did: comparisons, the report and its methods paragraph."""
