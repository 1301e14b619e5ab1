import argparse

import numpy as np
import pytest
from problems import refused, warned

from snspd_pnr import synthesize
from snspd_pnr.calibration.preparation import redigitize
from snspd_pnr.cli.options import add_digitizer_options, read_digitizer
from snspd_pnr.support.errors import InputError
from snspd_pnr.waveforms.digitizer import PAPER_BAND_HZ, Digitizer
from snspd_pnr.waveforms.traces import Traces


@pytest.mark.parametrize(("hz", "gain"), [(10e6, 0.707), (141e6, 1), (2e9, 0.707), (8e9, 0.238)])
def test_the_band_pass_is_first_order(hz, gain):
    tone = np.sin(2 * np.pi * hz * np.arange(128_000) / 128e9)[None] + 3
    filtered = redigitize(Traces(snspd=tone, sample_rate=128e9), Digitizer(band_hz=PAPER_BAND_HZ))
    assert np.abs(filtered.snspd[:][0, 64_000:]).max() == pytest.approx(gain, abs=0.005)


@pytest.mark.parametrize(("band", "level"), [((0, 1e9), 40_000), (PAPER_BAND_HZ, 0)])
def test_a_baseline_causes_no_transient(band, level):
    flat = Traces(snspd=np.full((3, 64), 40_000, np.uint16), sample_rate=5e9)
    assert (redigitize(flat, Digitizer(band_hz=band)).snspd[:] == level).all()


def clock(offset, records=520):
    """Records whose samples are their own time from the trigger."""
    return np.tile(np.arange(offset, offset + 600, dtype=np.int16), (records, 1))


@pytest.mark.parametrize("factor", [2, 3])
def test_decimated_synthetic_traces_keep_a_free_clock(factor):
    sync = redigitize(synthesize(mu=1, records=2000).traces, Digitizer(decimate=factor)).sync[:]
    pulses = np.maximum(sync - 1000, 0)
    phases = pulses @ np.arange(sync.shape[1]) / pulses.sum(axis=1)
    assert abs(np.exp(2j * np.pi * phases).mean()) < 0.15


def test_decimation_samples_both_channels_together_at_every_phase():
    traces = Traces(
        snspd=clock(135), sync=clock(-70), sample_rate=128e9, snspd_offset=135, sync_offset=-70,
        since_click=np.resize([-1, 260], 520),
    )  # fmt: skip
    slow = redigitize(traces, Digitizer(decimate=26))
    phase = slow.sync[:][:, :1] - 26 * slow.sync_offset
    assert slow.sample_rate == pytest.approx(4.923e9, rel=1e-4)
    assert (slow.snspd[:] == phase + 26 * (slow.snspd_offset + np.arange(slow.snspd.shape[1]))).all()
    assert np.bincount(phase.ravel()) == pytest.approx(np.full(26, 20), abs=2)
    assert slow.since_click[:2].tolist() == [-1, 10]


def test_without_sync_the_triggers_sample_is_kept():
    slow = redigitize(Traces(snspd=clock(-70), sample_rate=128e9, snspd_offset=-70), Digitizer(decimate=26))
    assert (slow.snspd[:][:, -slow.snspd_offset] == 0).all()


@pytest.mark.parametrize("sync", [None, clock(-70)], ids=["alone", "with sync"])
def test_trigger_offsets_follow_the_first_kept_sample(sync):
    jitter_ps = np.linspace(0, 10, 520)
    traces = Traces(
        snspd=clock(135), sync=sync, sample_rate=1e11, snspd_offset=135, trigger_offset_ps=1350 + jitter_ps
    )
    slow = redigitize(traces, Digitizer(decimate=26))
    assert slow.trigger_offset_ps == pytest.approx(10 * slow.snspd[:][:, 0] + jitter_ps)


def test_rows_do_not_depend_on_how_they_are_read():
    noise = np.random.default_rng(0).normal(size=(50, 200))
    slow = redigitize(
        Traces(snspd=noise, sync=noise, sample_rate=2e10),
        Digitizer(band_hz=PAPER_BAND_HZ, decimate=4, bits=8),
    )
    assert np.array_equal(slow.snspd[:], np.vstack([slow.snspd[:17], slow.snspd[17:17], slow.snspd[17:99]]))


@pytest.mark.quick
def test_bits_span_the_recorders_range():
    ramp = np.linspace(-0.5, 0.5, 4096)[None]
    coarse = redigitize(Traces(snspd=ramp, sample_rate=1e9, snspd_range=(-1, 1)), Digitizer(bits=4))
    assert np.unique(coarse.snspd[:]).tolist() == (np.arange(-4, 5) / 8).tolist()
    codes = np.array([[32767, -32768, 1000, -1000, 0, 127, 129, 5]], np.int16)
    coarse = redigitize(Traces(snspd=codes, sample_rate=1e9), Digitizer(bits=8))
    assert coarse.snspd[:].tolist() == [[32767, -32768, 1024, -1024, 0, 0, 256, 0]]


def test_clipping_is_reported_before_the_filter_hides_it():
    clipped = Traces(snspd=np.resize(np.int16([0, 32764]), (4, 64)), sample_rate=5e9)
    with warned("clipped"):
        redigitize(clipped, Digitizer(band_hz=PAPER_BAND_HZ)).snspd[:]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"decimate": 0}, "bad_decimation"),
        ({"decimate": 200}, "bad_decimation"),
        ({"bits": 1}, "bad_bits"),
        ({"band_hz": (2e9, 1e7)}, "bad_band"),
        ({"band_hz": (3e9, 4e9)}, "bad_band"),
    ],
)
def test_impossible_settings_are_refused(options, code):
    with refused(code, kind=InputError):
        redigitize(Traces(snspd=clock(0), sample_rate=5e9), Digitizer(**options))


def test_options():
    parser = argparse.ArgumentParser()
    add_digitizer_options(parser)
    assert read_digitizer(parser.parse_args([])) == Digitizer()
    args = parser.parse_args(["--band-pass", "--decimate", "26"])
    assert read_digitizer(args) == Digitizer(band_hz=PAPER_BAND_HZ, decimate=26)
    assert read_digitizer(parser.parse_args(["--band", "0:1e9"])).band_hz == (0, 1e9)
