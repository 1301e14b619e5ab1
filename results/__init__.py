"""What a run gave: its events, their files, its counts, and photon statistics. None of it needs a device."""
