"""Blocks of data over time: segments, tSSS, movement and lazy reading."""
