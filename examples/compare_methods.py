"""Counts photons with both filters on two synthetic detectors, and compares with the true numbers."""

import numpy as np

import snspd_pnr as pnr

STEEPENING = pnr.Detector(steepening=0.08, jitter_ps=20.0)
DETECTORS = {"move and steepen the pulse": STEEPENING, "only move the pulse": pnr.DETECTORS["paper"]}


def count(detector, method):
    """Calibrate with no labels, and classify other records, whose true numbers are known.

    Returns the calibration, the events, their true classes, and the fraction of clicks that is miscounted.
    """
    dim = pnr.synthesize(detector, mu=0.003, records=20_000, clicks_only=True, seed=1)
    bright, test = (pnr.synthesize(detector, mu=1.77, records=40_000, seed=seed) for seed in (2, 3))
    calibration = pnr.calibrate(dim.traces, [bright.traces], method=method, classes=3)
    events, truth = pnr.classify(calibration, test.traces), test.photons.clip(max=3)
    return calibration, events, truth, np.mean((events["photons"] != truth)[truth > 0])


if __name__ == "__main__":
    for effect, detector in DETECTORS.items():
        print(f"Clicks miscounted where more photons {effect}:")
        for method in ("paper", "optimal"):
            *_, error = count(detector, method)
            print(f"  {method} filter: {error:.1%}")
