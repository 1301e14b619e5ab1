"""How many dark counts and stray clicks get a photon number, and how many real clicks lose theirs.

SNSPD_PNR_SHARED names the folder that holds bench/. All recordings, those to calibrate on included, have a
stray click 0.6 to 4 ns off the laser in a tenth of their empty records. Figures are in %, from the
calibration applied in floating point. The exit status is 1 if a detector misses a target.
"""

import argparse
import importlib
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from workloads import shared_folder

from snspd_pnr import Calibration, Traces, calibrate, read_traces
from snspd_pnr.calibration.projection import UNCLASSIFIED, project_events

MOST_COUNTED, MOST_LOST = 0.05, 0.001
LIGHTS = (0.01, 1.77, 5, 20)  # mu
COLUMNS = ("unguarded", "2 or more", "guarded", "2 or more", *(f"lost at {mu}" for mu in LIGHTS))


def unguarded(calibration: Calibration) -> Calibration:
    """The calibration with no arrival test, and with no outer ends to its intervals."""
    (_, first), *middle, (last, _) = calibration.intervals_ps
    return replace(calibration, arrival=None, intervals_ps=((-np.inf, first), *middle, (last, np.inf)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    shared_folder()
    bench, lab = map(importlib.import_module, ("detectors", "lab"))
    rng, all_met = np.random.default_rng(args.seed), True

    print("detector strays" + "".join(f"{column:>14}" for column in COLUMNS))
    for name, model in bench.DETECTORS.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            lab.write(lab.CASES["stray-light"], model, folder, seed=args.seed)
            calibration = calibrate(folder / "reference.npz", folder / "bright.npz")
            test, truth = read_traces(folder / "test.npz"), np.load(folder / "truth.npz")["photons"]
            stray = (truth == 0) & (np.ptp(test.snspd[:] / bench.FULL_SCALE, axis=1) > 0.6 * abs(model.peak))
            both = unguarded(calibration), calibration
            numbers = [project_events(tried, test).photons[stray] for tried in both]
        counted, lost = [np.mean(photons >= least) for photons in numbers for least in (1, 2)], []
        for mu in LIGHTS:
            arrays, _ = bench.record_photons(model, rng.poisson(mu, 20_000).clip(min=1), 256, rng)
            lost.append(np.mean(project_events(calibration, Traces(**arrays)).photons == UNCLASSIFIED))
        print(f"{name:<9}{stray.sum():>6}" + "".join(f"{100 * x:14.2f}" for x in counted + lost), flush=True)
        all_met &= counted[2] < MOST_COUNTED and max(lost) < MOST_LOST
    return int(not all_met)


if __name__ == "__main__":
    sys.exit(main())
