"""Putting bases and a solver together for one recording."""
