"""Finds the sync and detector pulses in recordings, and places the windows and the click test on them."""
