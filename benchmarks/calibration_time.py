"""The CPU time and memory of `calibrate`, beside a principal component analysis of the same records."""

import argparse
import time
import tracemalloc
from dataclasses import dataclass, replace

import numpy as np

from snspd_pnr.calibration.calibrate import calibrate
from snspd_pnr.sim.detector import synthesize
from snspd_pnr.waveforms.traces import Traces

SAMPLES = 512


@dataclass(frozen=True)
class Repeated:
    """A lazy recording of any length, which goes round the same records."""

    records: np.ndarray
    count: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.records.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.records.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.records.take(np.arange(*rows.indices(self.count)), axis=0, mode="wrap")


def lengthened(traces: Traces, count: int) -> Traces:
    return replace(traces, snspd=Repeated(traces.snspd, count), sync=Repeated(traces.sync, count))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, nargs="+", default=[60_000, 2_000_000])
    args = parser.parse_args()
    # Calibration counts repeated records once, so these hold more clicks than it keeps.
    dim = synthesize(mu=0.003, records=70_000, samples=SAMPLES, clicks_only=True, seed=1).traces
    bright = synthesize(mu=1.77, records=160_000, samples=SAMPLES, seed=2).traces

    start = time.process_time()
    np.linalg.eigh(np.cov(np.vstack([dim.snspd[:20_000], bright.snspd[:40_000]]), rowvar=False))
    baseline = time.process_time() - start
    print(f"PCA of 60,000 records of {SAMPLES} samples: {baseline:.2f} s")
    for count in args.records:
        recordings = lengthened(dim, count // 3), lengthened(bright, count - count // 3)
        for method in ("paper", "optimal"):
            start = time.process_time()
            calibrate(*recordings, method=method)
            seconds = time.process_time() - start
            tracemalloc.start()  # which slows everything down
            calibrate(*recordings, method=method)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(
                f"{method:<8}{count:>10,} records: {seconds:5.2f} s, {seconds / baseline:4.1f} × the PCA, "
                f"{peak / 1e6:.0f} MB allocated at most"
            )


if __name__ == "__main__":
    main()
