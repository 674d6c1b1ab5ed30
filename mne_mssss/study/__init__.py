"""A whole BIDS study: its plan, each visit's work, and whom to look at."""
