"""Samples in blocks and spans, their statistics, and Raws that are read on demand."""
