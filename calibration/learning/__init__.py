"""The steps of `calibrate`, from the clicks of the recordings to a filter and its thresholds."""
