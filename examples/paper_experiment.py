"""The experiment of Kuijf et al. (arXiv:2511.13475) on the synthetic detector, at 20 values of mu.

The detector is a model tuned to resemble theirs. This is not a reproduction from their data.
"""

import argparse
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

import snspd_pnr as pnr
from snspd_pnr.calibration.analysis.resolution import resolve

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", type=Path, default=Path("paper-experiment"), help="the report's folder")
parser.add_argument("--records", type=int, default=20_000, help="clicks at each mu")
args = parser.parse_args()
report = args.output.resolve()

# The recordings go to disk, because together they take nearly a gigabyte.
with tempfile.TemporaryDirectory() as scratch, chdir(scratch), pnr.show_progress():
    files = []
    for step, mu in enumerate(np.geomspace(0.003, 2.55, 20)):
        made = pnr.synthesize("paper", mu=mu, records=args.records, samples=512, clicks_only=True, seed=step)
        files.append(f"step{step:02}.npz")
        pnr.write_traces(files[-1], made.traces)
    analysis = pnr.analyze(files[0], files[1:], at_mu=1.24, remove_baseline=True)
    print(pnr.write_report(analysis, report))

for procedure in ("joint", "paper"):
    for mu in (1.24, 1.77):
        resolution = resolve(analysis.fits["offline"], mu=mu, procedure=procedure)
        print(f"{procedure} fit, mu = {resolution.mu:.2f}")
        print(f"  FWHM {resolution.fwhm_ps:.2f} ± {resolution.fwhm_error_ps:.2f} ps")
        for pair in resolution.confidence:
            print(f"  {pair.pair:5} Bhattacharyya {pair.bhattacharyya:.3f} ± {pair.bhattacharyya_error:.3f}")
            print(f"  {pair.pair:5} Humphreys {pair.humphreys:.4f} ± {pair.humphreys_error:.4f}")
