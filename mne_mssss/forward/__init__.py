"""Sensors, calibration, the head, and the fields of harmonics and dipoles."""
