import numpy as np
import pytest

from snspd_pnr import Traces
from snspd_pnr.calibration.projection import cut_windows, is_click
from snspd_pnr.calibration.pulses.placement import lay_out
from snspd_pnr.calibration.pulses.survey import survey


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(3))
def test_a_slow_sensors_correlated_noise_is_not_taken_for_clicks(seed):
    """As a transition-edge sensor's: one photon is 12 times the noise, which is as slow as the pulse."""
    rng = np.random.default_rng(seed)
    photons, t = rng.poisson(1.2, 4000), np.arange(100)
    pulse = np.exp(-(t - 30).clip(0) / 20) - np.exp(-(t - 30).clip(0) / 3)
    noise = rng.normal(0, 1, (4000, 100)) @ np.exp(-0.5 * ((t[:, None] - t) / 3) ** 2)
    codes = 1200 * photons[:, None] * pulse / pulse.max() + 100 * noise / noise.std()
    traces = Traces(snspd=np.rint(codes).astype(np.int16), sample_rate=20e6)
    layout = lay_out(survey([traces], has_reference=False), 48, for_banks=False)
    assert np.mean(is_click(layout, cut_windows(layout, traces)) != (photons > 0)) < 0.003
