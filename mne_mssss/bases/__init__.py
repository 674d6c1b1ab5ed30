"""One file for each basis."""
