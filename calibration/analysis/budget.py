"""What makes the one-photon peak as wide as it is."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...recordings import TracesLike, read_traces
from ...support.arguments import require_type
from ..peaks.shapes import Floats
from .offline import OfflineMethod, edge_of, quiet_samples

MIN_QUIET = 6  # samples before the pulse, to measure noise on
NOISE_RECORDS = 4096


@dataclass(frozen=True)
class WidthBudget:
    """Standard deviations of the offline projection of one photon. Their squares add up to its variance.

    jitter_ps: what the others leave: the jitter of the detector and the laser, and scatter in pulse shape.
    """

    jitter_ps: float
    snspd_noise_ps: float
    baseline_ps: float
    sync_noise_ps: float


def width_budget(reference: TracesLike, method: OfflineMethod, total_ps: float) -> WidthBudget | None:
    """Carry the noise seen before the pulses of one-photon clicks through the projection.

    None if the records start too close to a pulse to show their noise.
    """
    reference, method = read_traces(reference), require_type(method, OfflineMethod, "method")
    quiet = reference.snspd[:NOISE_RECORDS][:, : quiet_samples(method.edge)].astype(np.float64)
    if quiet.shape[1] < MIN_QUIET:
        return None
    weights = method.weights_ps.copy()
    weights[: method.baseline_samples] -= weights.sum() / max(method.baseline_samples, 1)
    noise, wander = _carried(quiet, weights)
    sync_noise = 0.0
    if method.timing is not None and reference.sync is not None:
        sync = reference.sync[:NOISE_RECORDS].astype(np.float64)
        mean = sync.mean(axis=0)
        edge = edge_of(reference, "sync", mean)
        if quiet_samples(edge) < MIN_QUIET:
            return None
        nudge = 1e-4 * edge.height
        nudged = method.timing.delays(mean + nudge * np.eye(len(mean)))
        slopes = (nudged - method.timing.delays(mean[None])) / nudge
        sync_noise, _ = _carried(sync[:, : quiet_samples(edge)], slopes * 1e12 / reference.sample_rate)
    variances = total_ps**2 - noise - wander - sync_noise, noise, wander, sync_noise
    return WidthBudget(*np.sqrt(np.maximum(variances, 0)).tolist())


def _carried(quiet: Floats, weights: Floats) -> tuple[float, float]:
    """The variance of a weighted sum that is due to noise, and that due to each record's own baseline.

    Noise is what no longer correlates across half of the quiet samples; the rest is baseline.
    """
    quiet = quiet[:, -128:] - quiet[:, -128:].mean(axis=0)
    lags = range(1, quiet.shape[1] // 2 + 1)
    apart = np.array([0, *(np.mean((quiet[:, lag:] - quiet[:, :-lag]) ** 2) / 2 for lag in lags)])
    covariance = np.zeros(len(weights))
    covariance[: len(apart)] = apart[-1] - apart
    noise = weights @ linalg.matmul_toeplitz(covariance, weights)
    return float(noise), float(max(quiet.var() - apart[-1], 0) * weights.sum() ** 2)
