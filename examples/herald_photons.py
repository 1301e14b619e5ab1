"""Herald single photons from a simulated pair source: open a gate on exactly one, and measure their g2."""

import snspd_pnr as pnr

# Calibrate both detectors with a laser: very dim, and then at 1 to 2 photons a pulse on each.
detectors = pnr.several_detectors()
dim = pnr.synthesize(detectors, mu=0.01, records=10_000, samples=128, clicks_only=True, seed=1)
bright = pnr.synthesize(detectors, mu=3.4, records=15_000, samples=128, seed=2)
calibrations = pnr.calibrate_detectors(dim.traces, bright.traces)

gate = pnr.Gate("herald=1", delay_ns=120, width_ns=20)
with pnr.open_device("sim://?light=pairs&mu=0.25&efficiency=0.7,0.6&laser_rate=20e6") as device:
    run = pnr.record(device, calibrations, "pairs.h5", events=10_000, gates=gate, overwrite=True)

result = pnr.statistics("pairs.h5", herald="herald=1")
signal, herald = result["signal"], result.herald
print(f"The gate opened {run.counters.gates[0]:,} times in {run.counters.triggers:,} pulses.")
print(f"The herald was one photon in {herald.purity:.2%} ± {herald.purity_error:.2%} of them.")
print(f"Heralded g2 = {signal.g2:.3f} ± {signal.g2_error:.3f}")
