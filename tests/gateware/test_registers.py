"""The released addresses. Drivers, headers and bitstreams in the field depend on them."""

import pytest

from snspd_pnr.gateware.config import MAX_DETECTORS, CoreConfig
from snspd_pnr.gateware.registers import MEMORIES, PRODUCT_ID, REGISTERS, Access, address_of, map_version

pytestmark = pytest.mark.quick
RELEASED_REGISTERS = {
    "product_id": 0x00,
    "map_version": 0x01,
    "build_id": 0x02,
    "latency": 0x03,
    "sample_rate_khz": 0x04,
    "lanes": 0x05,
    "sample_bits": 0x06,
    "coefficient_bits": 0x07,
    "projection_bits": 0x08,
    "time_bits": 0x09,
    "max_window": 0x0A,
    "max_before": 0x0B,
    "max_after": 0x0C,
    "banks": 0x0D,
    "max_photons": 0x0E,
    "corrections": 0x0F,
    "event_depth": 0x10,
    "histogram_bins": 0x11,
    "counter_bits": 0x12,
    "capture_depth": 0x13,
    "setup_checks": 0x14,
    "detectors": 0x15,
    "clock_mhz": 0x16,
    "run_ahead": 0x17,
    "max_gate_delay": 0x18,
    "clearing": 0x1E,
    "clear": 0x1F,
    "armed": 0x20,
    "events_written": 0x21,
    "events_freed": 0x22,
    "records_captured": 0x23,
    "input_fault": 0x24,
    "replay_depth": 0x25,
    "replay_played": 0x26,
    "spots_taken": 0x27,
    "run": 0x28,
    "token": 0x29,
    "release": 0x2A,
    "snapshot": 0x2B,
    "revision": 0x2C,
    "replay_enable": 0x2D,
    "replay_until": 0x2E,
    "committing": 0x2F,
    "trigger_source": 0x30,
    "trigger_level": 0x31,
    "trigger_falling": 0x32,
    "trigger_holdoff": 0x33,
    "trigger_bank_mask": 0x34,
    "window_steps": 0x38,
    "window_start_beats": 0x39,
    "window_start_lanes": 0x3A,
    "window_ahead": 0x3B,
    "snspd_lag_beats": 0x40,
    "snspd_lag_lanes": 0x41,
    "snspd_first_index": 0x42,
    "snspd_clip_low": 0x43,
    "snspd_clip_high": 0x44,
    "sync_lag_beats": 0x48,
    "sync_lag_lanes": 0x49,
    "sync_first_index": 0x4A,
    "sync_clip_low": 0x4B,
    "sync_clip_high": 0x4C,
    "click_threshold": 0x50,
    "arrival_low": 0x51,
    "arrival_high": 0x52,
    "timer_lag_beats": 0x54,
    "timer_lag_lanes": 0x55,
    "timer_edge_level": 0x56,
    "timer_external": 0x57,
    "recovery_flag_below": 0x5A,
    "recovery_shift": 0x5B,
    "output_min_photons": 0x60,
    "output_stream": 0x61,
    "output_gate": 0x62,
    "histogram_start": 0x64,
    "histogram_shift": 0x65,
    "capture_mode": 0x68,
    "spot_gap": 0x69,
    "spot_patience": 0x6A,
    "phase_untrained": 0x6C,
    "phase_bias": 0x70,
    "interval_low": 0x78,
    "interval_high": 0x7F,
    "count_triggers": 0x90,
    "count_lost_busy": 0x92,
    "count_lost_full": 0x94,
    "count_filtered": 0x96,
    "count_queued": 0x98,
    "count_waiting": 0x9A,
    "count_clipped": 0x9C,
    "count_recovery": 0x9E,
    "count_untrained": 0xA0,
    "count_no_verdict": 0xA2,
    "count_photons": 0xA4,
    "count_stray": 0xB4,
    "count_gates": 0xB6,
    "gate_enabled": 0xC0,
    "gate_delay_beats": 0xC1,
    "gate_delay_lanes": 0xC3,
    "gate_width_beats": 0xC5,
    "gate_width_lanes": 0xC7,
    "gate_doubtful": 0xC9,
    "gate_summed": 0xCB,
    "gate_sums": 0xCD,
    "gate_numbers": 0xCF,
}
# The first address, and the number of words.
RELEASED_MEMORIES = {
    "corrections_table": (0x100, 32),
    "snspd_weights": (0x200, 512),
    "sync_weights": (0x400, 512),
    "histogram": (0x800, 2048),
    "spot_notes": (0x1000, 4096),
    "events": (0x8000, 32768),
    "capture": (0x10000, 65536),
    "replay_samples": (0x20000, 65536),
    "replay_sideband": (0x30000, 65536),
    "joint": (0x30000, 16384),
}


def test_every_register_and_memory_is_where_it_was_released():
    assert PRODUCT_ID == 0x53504E52
    assert [map_version(CoreConfig(detectors=detectors)) for detectors in (1, 2)] == [1, 2]
    assert {name: register.address for name, register in REGISTERS.items()} == RELEASED_REGISTERS
    assert {name: (memory.address, memory.words) for name, memory in MEMORIES.items()} == RELEASED_MEMORIES


@pytest.mark.parametrize("barred", [Access.LOAD, Access.STATUS], ids=["read", "written"])
def test_no_two_registers_or_memories_share_an_address(barred):
    sizes = {name: register.count * register.words_each for name, register in REGISTERS.items()}
    sizes |= {
        name: min(memory.words, memory.stride or memory.words)
        for name, memory in MEMORIES.items()
        if memory.access is not barred
    }
    spans = {(name, address_of(name, detector)) for name in sizes for detector in range(MAX_DETECTORS)}
    taken = [address for name, first in spans for address in range(first, first + sizes[name])]
    assert len(taken) == len(set(taken))
