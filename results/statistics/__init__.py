"""Photon statistics from what was counted."""
