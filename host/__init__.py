"""Runs an experiment: counts photons with a core, or in recorded traces with the core's model."""
