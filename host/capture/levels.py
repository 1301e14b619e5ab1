"""A channel's noise, and the ends of its range."""

import warnings

import numpy as np
from numpy.typing import NDArray

from ...calibration.pulses.scale import adc_step, choose_scale
from ...calibration.pulses.scan import scan
from ...gateware.channel.window_checks import is_clipped
from ...support.errors import DeviceError, PnrWarning
from ...waveforms.traces import CHUNK_SAMPLES, Traces

MEDIAN_SIGMAS = 0.6745  # the median distance of Gaussian noise from its mean
NAMES = {"snspd": "SNSPD", "sync": "sync"}


def change_noise(records: NDArray[np.int16], lag: int) -> float:
    """The rms noise on the change over `lag` samples, ignoring pulses. At least one step of the ADC."""
    changes = records[:, lag:].astype(np.int32) - records[:, :-lag]
    return max(float(np.median(np.abs(changes - np.median(changes)))) / MEDIAN_SIGMAS, adc_step(records))


def check_clipping(traces: Traces, channel: str, *, refuse: bool) -> tuple[int, int]:
    """The ends of the ADC's range. Warns if a record reaches them, or with `refuse` raises if most do."""
    scale = choose_scale([scan(traces, CHUNK_SAMPLES)], channel)
    low, high = scale.clip_low, scale.clip_high
    clipped = sum(int(is_clipped(getattr(chunk, channel), low, high).sum()) for chunk in traces.chunks())
    message = (
        f"The {NAMES[channel]} input is clipped: {clipped} of {len(traces)} records reach the end of the "
        f"ADC's range ({low} to {high}). Attenuate the signal, or move its baseline."
    )
    if refuse and clipped > len(traces) / 2:
        raise DeviceError(message)
    if clipped and not refuse:
        warnings.warn(message, PnrWarning, stacklevel=3)
    return low, high
