"""The fitted filter: how it is made, what it does to MNE's objects, and its header."""
