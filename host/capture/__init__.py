"""The core as an oscilloscope, and the search for the sync and the SNSPD's pulse with it."""
