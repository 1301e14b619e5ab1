"""The true error after the gain or the laser's power has changed, for each tolerance of `calibrate`.

SNSPD_PNR_SHARED names the folder that holds bench/. Errors are in % of the clicks, in the classes 1, 2 and
3+, through the integer model. The exit status is 1 if a tolerance costs more than it may.
"""

import argparse
import importlib
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from workloads import shared_folder

from snspd_pnr import Calibration, PnrWarning, Traces, calibrate, classify, read_traces

TOLERANCES = (0, 0.003, 0.01)
CHANGES = [
    ("snspd", 1),
    *(("snspd", x) for x in (0.9, 0.95, 1.05)),
    *(("sync", x) for x in (0.85, 0.95, 1.05)),
]


def errors(calibration: Calibration, traces: Traces, truth: np.ndarray) -> list[float]:
    """The predicted error, and the true one after each of `CHANGES`. A click without a class is wrong."""
    found = [calibration.statistics.error]
    for channel, factor in CHANGES:
        scaled = np.rint(factor * getattr(traces, channel)[:]).astype(np.int16)
        counted = classify(calibration, replace(traces, **{channel: scaled}))["photons"]
        found.append(np.mean((counted.clip(max=3) != truth.clip(max=3))[truth > 0]))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="how many to average over")
    args = parser.parse_args()
    shared_folder()
    bench, all_met = importlib.import_module("detectors"), True
    warnings.simplefilter("ignore", PnrWarning)  # of the changed set-up

    columns = ["predicted", "unchanged", *(f"{channel} x{x}" for channel, x in CHANGES[1:]), "worst cost"]
    print("detector tolerance" + "".join(f"{column:>12}" for column in columns))
    for name, model in bench.DETECTORS.items():
        runs = []
        for seed in range(1, args.seeds + 1):
            with tempfile.TemporaryDirectory() as scratch:
                folder = Path(scratch)
                bench.write(model, folder, 40_000, 256, seed)
                test, truth = read_traces(folder / "test.npz"), np.load(folder / "truth.npz")["photons"]
                files = folder / "reference.npz", folder / "bright.npz"
                runs.append([errors(calibrate(*files, tolerance=value), test, truth) for value in TOLERANCES])
        unchanged = np.array(runs)[..., 1]
        costs = (unchanged - unchanged[:, :1]).max(axis=0)
        for tolerance, row, cost in zip(TOLERANCES, np.mean(runs, axis=0), costs, strict=True):
            print(f"{name:<9}{tolerance:>9}" + "".join(f"{100 * x:12.2f}" for x in (*row, cost)), flush=True)
            all_met &= cost <= tolerance
    return int(not all_met)


if __name__ == "__main__":
    sys.exit(main())
