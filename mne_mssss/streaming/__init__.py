"""Blocks of data over time: segments, tSSS, movement and the lazy Raw."""
