"""The solver of ``method="auto"``."""
