"""The solver whose covariances are learned from the recording."""
