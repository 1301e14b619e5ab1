"""How often the analysis's stated errors cover the truth, over many synthetic experiments.

For the offline projection, the truth comes from the known photon numbers of two million clicks. For the
deployed filter, each experiment has a calibration of its own, whose true error is counted on fresh clicks.
Neither owes anything to the peak model.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
from scipy import signal

from snspd_pnr import CalibrationError, PnrWarning, project
from snspd_pnr.calibration.analysis.confidence import bhattacharyya_confidence, humphreys_confidence
from snspd_pnr.calibration.analysis.offline import learn_offline
from snspd_pnr.calibration.analysis.resolution import resolve
from snspd_pnr.calibration.calibrate import learn_photon_numbers, start_job
from snspd_pnr.calibration.peaks.joint import fit_peaks
from snspd_pnr.calibration.peaks.photon_distributions import click_weights
from snspd_pnr.sim.detector import DETECTORS, synthesize
from snspd_pnr.sim.detector.light_source import photon_distribution

MU, REFERENCE_MU = 1.77, 0.003
SAMPLES = 96
EDGES_PS = np.arange(-400, 500, 1.0)
EFFICIENCY = 0.85  # which gives squeezed light its odd numbers
FRACTIONS = ("fraction of 1", "fraction of 2", "fraction of 3+")
NAMES = ("C(1→2)", "C(2→3+)", "Humphreys C(1)", "Humphreys C(2)", "FWHM (ps)", "mu", *FRACTIONS, "error")


def clicks(detector: str, mu: float, count: int, seed: int):
    return synthesize(detector, mu=mu, records=count, samples=SAMPLES, clicks_only=True, seed=seed)


def truth(detector: str) -> list[float]:
    method = learn_offline(clicks(detector, REFERENCE_MU, 50_000, 0).traces, remove_baseline=True)
    counts = np.zeros((3, len(EDGES_PS) - 1))
    for seed in range(1, 41):
        made = clicks(detector, MU, 50_000, seed)
        values, classes = method.project(method.align(made.traces)), np.minimum(made.photons, 3)
        counts += [np.histogram(values[classes == n], EDGES_PS)[0] for n in (1, 2, 3)]
    priors, smooth = click_weights(MU, 3), signal.savgol_filter(counts[0], 15, 3)
    return [
        *bhattacharyya_confidence(counts),
        *humphreys_confidence(counts, priors)[:2],
        signal.peak_widths(smooth, [smooth.argmax()])[0][0],
        MU,
        *priors,
        1 - counts.max(axis=0).sum() / counts.sum(),
    ]


def experiment(detector: str, count: int, seed: int, procedure: str) -> list[tuple[float, float]]:
    """Each figure with its stated error. No mu is given, and no empty record helps to find it."""
    reference, bright = (
        clicks(detector, REFERENCE_MU, count // 2, seed),
        clicks(detector, MU, count, seed + 1),
    )
    method = learn_offline(reference.traces, remove_baseline=True)
    fit = fit_peaks([method.project(method.align(made.traces)) for made in (reference, bright)])
    found = resolve(fit, procedure=procedure)
    return [
        *((pair.bhattacharyya, pair.bhattacharyya_error) for pair in found.confidence),
        *((pair.humphreys, pair.humphreys_error) for pair in found.confidence),
        (found.fwhm_ps, found.fwhm_error_ps),
        (fit.mu[1], fit.mu_error[1]),
        *zip(found.probabilities[1], found.probability_errors[1], strict=True),
        (found.error, found.error_uncertainty),
    ]


def deployed_experiment(detector: str, light: str, count: int, seed: int) -> list[tuple[float, float, float]]:
    """The fractions and the error, each with its stated error and its truth. Nothing is told of the light."""
    bright, fresh = (
        synthesize(
            detector, mu=MU, light=light, efficiency=EFFICIENCY, records=count, samples=SAMPLES, seed=start
        )
        for start in (seed + 1, seed + 10**6)
    )
    reference = clicks(detector, REFERENCE_MU, count // 2, seed)
    core = learn_photon_numbers(start_job(*(replace(made.traces, mu=None) for made in (reference, bright))))
    found = resolve(core.fit, light_of=core.fit)
    counted = 1 + np.searchsorted(found.thresholds_ps, project(core.calibration, fresh.traces))
    wrong = (counted != np.minimum(fresh.photons, 3))[fresh.photons > 0].mean()
    law = photon_distribution(light, MU, EFFICIENCY)
    fractions = np.diff([*law.cumulative[:3], 1]) / law.nonzero
    return [
        *zip(found.probabilities[-1], found.probability_errors[-1], fractions, strict=True),
        (found.error + core.extra_error, found.error_uncertainty, wrong),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detector", choices=DETECTORS, default="paper")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--clicks", type=int, default=30_000)
    parser.add_argument("--fit", choices=("joint", "paper"), default="joint")
    parser.add_argument(
        "--deployed", choices=("laser", "thermal", "squeezed"), help="test the deployed filter, in this light"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", PnrWarning)
    known, runs = None if args.deployed else truth(args.detector), []
    for seed in range(1000, 1000 + 2 * args.seeds, 2):
        try:
            runs.append(
                deployed_experiment(args.detector, args.deployed, args.clicks, seed)
                if args.deployed
                else np.c_[experiment(args.detector, args.clicks, seed, args.fit), known]
            )
        except CalibrationError as refusal:
            print(f"Seed {seed} is refused. {refusal}")
    print("| figure | truth | mean | scatter | stated error | within 1σ (68 %) | within 2σ (95 %) |")
    print("|---|---|---|---|---|---|---|")
    names = (*FRACTIONS, "error") if args.deployed else NAMES
    for name, (values, errors, true) in zip(names, np.transpose(runs, (1, 2, 0)), strict=True):
        pulls = np.abs(values - true) / errors
        print(
            f"| {name} | {true.mean():.3f} | {values.mean():.3f} | {values.std():.3f} | {errors.mean():.3f} "
            f"| {100 * np.mean(pulls < 1):.0f} % | {100 * np.mean(pulls < 2):.0f} % |"
        )


if __name__ == "__main__":
    main()
