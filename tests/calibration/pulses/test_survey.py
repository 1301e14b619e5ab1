from dataclasses import replace

import numpy as np
import pytest
from problems import refused

from snspd_pnr import DETECTORS, analyze, calibrate, synthesize
from snspd_pnr.calibration.learning.clicks import sample_recording
from snspd_pnr.calibration.pulses import preview
from snspd_pnr.calibration.pulses.placement import lay_out
from snspd_pnr.calibration.pulses.survey import survey


def made(mu=1.7, records=3000, seed=0, **changes):
    return synthesize(replace(DETECTORS["demo"], **changes), mu=mu, records=records, samples=128, seed=seed)


@pytest.mark.parametrize("height", [9000.0, -9000.0])
def test_the_pulse_is_found_with_its_polarity(height):
    edge = survey([made(height=height).traces], has_reference=False).snspd.edge
    assert edge.polarity == np.sign(height)
    assert edge.height == pytest.approx(height, rel=0.25)


@pytest.mark.quick
def test_each_recordings_delay_is_counted_from_the_last():
    traces = made().traces
    later = replace(traces, snspd_offset=traces.snspd_offset + 7)
    assert survey([traces, later], has_reference=False).delays == (-7, 0)


def test_a_recording_without_clicks_is_refused():
    with refused("too_few_clicks"):
        survey([made(mu=0, dark_rate=0).traces], has_reference=False)


def test_gathering_counts_every_click_and_keeps_an_even_sample():
    bright = made()
    layout = lay_out(survey([bright.traces], has_reference=False), 32, for_banks=False)
    counts, sample = sample_recording(layout, bright.traces, 500)
    assert counts.clicks == np.count_nonzero(bright.photons)
    assert 250 < len(sample.record) <= 500
    assert np.quantile(sample.record / 3000, [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.03)


@pytest.mark.parametrize("run", [calibrate, lambda *recordings: analyze(*recordings, sweep=False)])
def test_each_recording_is_scanned_once(run, monkeypatch):
    scanned, original = [], preview.scan

    def counting(traces, budget):
        scanned.append(traces.name)
        return original(traces, budget)

    monkeypatch.setattr(preview, "scan", counting)
    dim = synthesize(mu=0.003, records=2000, samples=128, clicks_only=True, seed=1).traces
    run(replace(dim, name="dim"), replace(made(records=6000).traces, name="bright"))
    assert scanned == ["dim", "bright"]
