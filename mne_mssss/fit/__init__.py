"""From the options and a recording to a fitted filter."""
