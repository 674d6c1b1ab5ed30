"""Recordings with a known answer, and MNE's methods scored on them.

Nothing here shares code, or a head model, with the filters that it scores.
"""
