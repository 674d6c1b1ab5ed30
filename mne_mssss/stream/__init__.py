"""Blocks of data over time: statistics, bands, tSSS and the lazy Raw."""
