"""Sensors as integration points, their calibration, and the head."""
