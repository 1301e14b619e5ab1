"""Two detectors on one trigger, beside each calibrated alone, on an independent source of photon pairs.

SNSPD_PNR_SHARED names the folder that holds bench/pairs.py.
"""

import argparse
import importlib
import tempfile
from pathlib import Path

import numpy as np
from workloads import shared_folder

import snspd_pnr as pnr


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    shared_folder()
    bench = importlib.import_module("pairs")
    others = {name: bench.DETECTORS[model] for name, model in (("herald", "shift"), ("signal", "noisy"))}
    print(f"{'arms':<14}{'detector':<10}{'clicks':>8}{'together':>10}{'alone':>8}{'false clicks':>14}")
    for label, arms in (("default", bench.ARMS), ("shift, noisy", others)):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            bench.write(folder, arms=arms)
            dim, bright, test = (
                pnr.read_detectors(folder / f"{name}.npz", list(arms), records_in="rows")
                for name in ("reference", "bright", "test")
            )
            calibrations = pnr.calibrate_detectors(dim, bright)
            events = pnr.classify(calibrations, test)
            for name, truth in dict(np.load(folder / "truth.npz")).items():
                lone = pnr.classify(pnr.calibrate(dim[name], bright[name]), test[name])
                together, alone = (
                    (rows["photons"].clip(max=3) != truth.clip(max=3))
                    for rows in (events.detector(name), lone)
                )
                clicked = truth > 0
                print(
                    f"{label:<14}{name:<10}{clicked.sum():>8}{together[clicked].mean():>10.2%}"
                    f"{alone[clicked].mean():>8.2%}{together[~clicked].sum():>14}"
                )


if __name__ == "__main__":
    main()
