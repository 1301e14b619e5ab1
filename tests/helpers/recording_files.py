"""Writes two channels of codes as each instrument would, from the makers' descriptions of their formats.

Each writer takes a folder, the detector's and the laser's records, and returns the source and the options
to read it with.
"""

import struct
from contextlib import contextmanager
from string import ascii_lowercase

import h5py
import numpy as np
import scipy.io
from nptdms import ChannelObject, TdmsWriter
from problems import warned

from snspd_pnr.recordings import write_traces
from snspd_pnr.waveforms.traces import Traces

RATE = 5e9
GAIN, OFFSET = 2.0**-15, 2.0**-4  # exact in single precision, so that every format holds the same volts


@contextmanager
def warned_only(code, *facts, also=()):
    """As `warned`, and the block gives no warning with another code than these."""
    with warned(code, *facts) as held:
        yield held
    assert {getattr(warning.message, "code", warning.message) for warning in held} == {code, *also}


def volts(codes):
    return codes * GAIN + OFFSET


def lecroy_bytes(codes, *, source=0, order="<", prefix=b"#9000000000", first_s=0.0, times=None):
    """first_s: each record's first sample, from its trigger. times: a TRIGTIME block to store instead."""
    data = codes.astype(codes.dtype.newbyteorder(order)).tobytes()
    first_s = np.broadcast_to(first_s, len(codes))
    if times is None:
        table = np.column_stack([np.arange(len(codes)) * 1e-5, first_s])
        times = table.astype(order + "f8").tobytes() if len(codes) > 1 else b""
    descriptor = bytearray(346)
    for offset, layout, *values in (
        (0, "16s16s", b"WAVEDESC", b"LECROY_2_3"),
        (32, "hh", codes.itemsize - 1, order == "<"),
        (36, "7i", 346, 5, 0, len(times), 0, 0, len(data)),
        (116, "i", codes.size),
        (144, "i", len(codes)),
        (156, "ff", GAIN, -OFFSET),
        (172, "hhfd", 8, 0, 1 / RATE, first_s[0]),
        (344, "h", source),
    ):
        struct.pack_into(order + layout, descriptor, offset, *values)
    return prefix + descriptor + b"note\0" + times + data


def tektronix_bytes(
    codes, *, version=3, order="<", summary=False, origin_s=0.0, tt_offsets=0.0, times_s=0.25
):
    vertical, horizontal, curve = {1: (166, 478, 790), 2: (168, 480, 792), 3: (168, 488, 808)}[version]
    frames = np.pad(codes, ((0, summary), (16, 16)), constant_values=77).astype(order + "i2")
    size = frames[0].nbytes
    bounds = struct.pack(order + "10x5I", 0, 32, size - 32, size, size)
    fractions = [*np.broadcast_to(tt_offsets, len(codes)), *[0.5] * summary]
    updates = [
        struct.pack(order + "Iddi", 0, fraction, time_s % 1, 10**9 + int(time_s))
        for fraction, time_s in zip(fractions, np.resize(times_s, len(frames)), strict=True)
    ]
    others = b"".join(updates[1:]) + bounds * (len(frames) - 1)
    header = bytearray(curve - 24) + updates[0]
    for offset, layout, *values in (
        (0, "2s8s", b"\x0f\x0f" if order == "<" else b"\xf0\xf0", b":WFM#00%d" % version),
        (15, "Bi", 2, curve + 30 + len(others)),
        (72, "I", len(frames) - 1),
        (122, "i", 2),
        (154, "H", summary),
        (vertical, "dd4x1s", GAIN, OFFSET, b"V"),
        (horizontal, "dd4x1s", 1 / RATE, origin_s, b"s"),
    ):
        struct.pack_into(order + layout, header, offset, *values)
    return header + bounds + others + frames.tobytes() + bytes(8)


def keysight_bytes(channels, *, mark=b"AG10", header_bytes=140, first_s=0.0, times_s=0.0):
    size = "Q" if mark.endswith(b"03") else "I"
    body = bytearray()
    for label, codes in channels.items():
        for segment, record in enumerate(volts(codes).astype("<f4"), 1):
            origin = np.broadcast_to(first_s, len(codes))[segment - 1]
            fields = (header_bytes, 1, 1, len(record), 1 / RATE, origin, 2, 1, label.encode())
            time_tag = np.broadcast_to(times_s, len(codes))[segment - 1]
            body += struct.pack("<4I16xdd2I56x16sdI", *fields, time_tag, segment).ljust(header_bytes, b"\0")
            body += struct.pack(f"<IHH{size}", 8 + struct.calcsize(size), 1, 4, record.nbytes)
            body += record.tobytes()
    return mark + struct.pack(f"<{size}I", len(body) + 12, sum(map(len, channels.values()))) + body


def isf_bytes(codes, *, short=False, text=False, dtype=">i2", source="Ch1", **changes):
    """One record with its preamble. changes: settings by their long keyword; None leaves one out."""
    dtype = np.dtype(dtype)
    middle = 1 << (8 * dtype.itemsize - 1) if dtype.kind == "u" else 0
    settings = {
        "BYT_Nr": dtype.itemsize,
        "BIT_Nr": 8 * dtype.itemsize,
        "ENCdg": "ASC" if text else "BIN",
        "BN_Fmt": {"i": "RI", "u": "RP", "f": "FP"}[dtype.kind],
        "BYT_Or": "MSB" if dtype.byteorder == ">" else "LSB",
        "WFId": f'"{source}, DC coupling; {codes.shape[-1]} points, Sample mode"',
        "NR_Pt": codes.shape[-1],
        "PT_Fmt": "Y",
        "XUNit": '"s"',
        "XINcr": "200.0000E-12",
        "XZEro": "-2.0500E-9",
        "PT_Off": 0,
        "YUNit": '"V"',
        "YMUlt": GAIN,
        "YOFf": middle + 64,
        "YZEro": OFFSET + 64 * GAIN,
    } | changes
    spell = (lambda key: key.rstrip(ascii_lowercase)) if short else str.upper
    preamble = "".join(f"{spell(key)} {value};" for key, value in settings.items() if value is not None)
    values = (codes.astype(int) + middle).astype(dtype).ravel()
    size = str(values.nbytes)
    curve = ",".join(map(str, values)).encode() if text else f"#{len(size)}{size}".encode() + values.tobytes()
    return f":{spell('WFMPre')}:{preamble}:{spell('CURVe')} ".encode() + curve


STAMPS = range(0, 1 << 31, 977)


def wavedump_bytes(samples, *, channel=0, extra=b"", stamps=STAMPS):
    """samples: of the type that the digitizer writes. extra: more header."""
    size = 24 + len(extra) + samples[0].nbytes
    return b"".join(
        struct.pack("<6I", size, 31, 0, channel, event, stamps[event]) + extra + record.tobytes()
        for event, record in enumerate(samples)
    )


def wavedump_text(samples, *, channel=0, stamps=STAMPS):
    is_x742 = samples.dtype.kind == "f"
    return "".join(
        f"Record Length: {len(record)}\nBoardID: 31\nChannel: {channel}\nEvent Number: {event}\n"
        f"Pattern: 0x0000\nTrigger Time Stamp: {stamps[event]}\nDC offset (DAC): 0x1999\n"
        + ("Start Index Cell: 5\n" if is_x742 else "")
        + "".join(f"{value:f}\n" if is_x742 else f"{value}\n" for value in record)
        for event, record in enumerate(samples)
    )


def compass_events(channels, *, times_ps=None, flags=0x4000):
    """Board, channel, time stamp, flags and samples of each event, in the order of time."""
    return [
        (0, channel, (10**9 * (at + 1) if times_ps is None else times_ps[at]) + 7 * channel, flags, record)
        for at, records in enumerate(zip(*channels, strict=True))
        for channel, record in enumerate(records)
    ]


def compass_bytes(events, *, bits=0b1101, marked=True, probe=True):
    energies = b"\x11" * sum(size for bit, size in ((1, 2), (2, 8), (4, 2)) if bits & bit)
    return (struct.pack("<H", 0xCAE0 | bits) if marked else b"") + b"".join(
        struct.pack("<HHQ", board, channel, time_ps)
        + energies
        + struct.pack("<I" + ("x" if probe else "") + "I", flags, len(record))
        + record.astype("<u2").tobytes()
        for board, channel, time_ps, flags, record in events
    )


def compass_text(events):
    return "BOARD;CHANNEL;TIMETAG;ENERGY;ENERGYSHORT;FLAGS;PROBE_CODE;SAMPLES\n" + "".join(
        ";".join(map(str, [board, channel, time_ps, 798, 135, hex(flags), 1, *record])) + "\n"
        for board, channel, time_ps, flags, record in events
    )


def wavedump2_bytes(channels, *, period_ns=8):
    count = struct.pack("<I", len(channels)) if len(channels) > 1 else b""
    return b"".join(
        struct.pack("<IQIQ", event, 977 * event, records.shape[1], period_ns) + count + records.tobytes()
        for event, records in enumerate(np.stack(channels, axis=1).astype("<f4"))
    )


def scpi_block(data):
    return f"#{len(str(len(data)))}{len(data)}".encode() + data


def own_npz(folder, snspd, sync):
    write_traces(folder / "run.npz", Traces(snspd=snspd, sync=sync, sample_rate=RATE))
    return folder / "run.npz", {}


def own_hdf5(folder, snspd, sync):
    write_traces(folder / "run.h5", Traces(snspd=snspd, sync=sync, sample_rate=RATE))
    return folder / "run.h5", {}


def compressed_npz(folder, snspd, sync):
    arrays = {"sync": np.asfortranarray(sync), "snspd": snspd.astype(">i2"), "photons": np.ones(len(sync))}
    np.savez_compressed(folder / "run.npz", sample_rate=RATE, **arrays)
    return folder / "run.npz", {}


def npy_of_three_axes(folder, snspd, sync):
    np.save(folder / "run.npy", np.stack([snspd, sync], axis=1))
    return folder / "run.npy", {"sample_rate": RATE, "snspd": 1, "sync": 2, "records_in": "rows"}


def npy_of_fields(folder, snspd, sync):
    table = np.zeros(
        len(sync), [("stamp", "u8"), ("snspd", "i2", sync.shape[1]), ("sync", "i2", sync.shape[1])]
    )
    table["snspd"], table["sync"] = snspd, sync
    np.save(folder / "run.npy", table)
    return folder / "run.npy", {"sample_rate": RATE}


def flat_npy_for_each_channel(folder, snspd, sync):
    np.save(folder / "run_snspd.npy", snspd.ravel())
    np.save(folder / "run_sync.npy", sync.ravel())
    return folder, {"sample_rate": RATE, "record_length": snspd.shape[1]}


def generic_hdf5(folder, snspd, sync):
    with h5py.File(folder / "run.hdf5", "w") as file:
        file["scope/time_ns"] = np.arange(snspd.shape[1]) * 1e9 / RATE
        file.create_dataset("scope/ch1", data=volts(snspd).T * 1e3, compression="gzip").attrs["units"] = "mV"
        file.create_dataset("scope/ch2", data=volts(sync).T).attrs["units"] = "V"
    return folder / "run.hdf5", {"snspd": "ch1", "sync": "ch2"}


def keysight_hdf5(folder, snspd, sync):
    with h5py.File(folder / "run.h5", "w") as file:
        for name, codes in (("Channel 1", snspd), ("Channel 4", sync)):
            group = file.create_group(f"Waveforms/{name}")
            group.attrs.update(NumSegments=len(codes), NumPoints=codes.shape[1])
            group.attrs.update(XInc=1 / RATE, YInc=GAIN, YOrg=OFFSET)
            for number, record in enumerate(codes, 1):
                group[f"{name} Seg{number}Data"] = record
    return folder / "run.h5", {"snspd": 1, "sync": 4}


def matlab_4(folder, snspd, sync):
    arrays = {"A": volts(snspd).reshape(-1, 1), "B": volts(sync).reshape(-1, 1), "Tinterval": 1 / RATE}
    scipy.io.savemat(folder / "run.mat", arrays, format="4")
    return folder / "run.mat", {"snspd": "A", "sync": "B", "record_length": snspd.shape[1], "unit": "V"}


def matlab_5(folder, snspd, sync):
    scipy.io.savemat(folder / "run.mat", {"snspd": snspd, "sync": sync, "fs": RATE, "who": "me"})
    return folder / "run.mat", {"records_in": "rows"}


def matlab_7(folder, snspd, sync):
    scale = {"XInc": 1 / RATE, "YInc": GAIN, "YOrg": OFFSET}
    structs = {"Channel_1": {"Data": snspd.T, **scale}, "Channel_2": {"Data": sync.T, **scale}}
    scipy.io.savemat(folder / "run.mat", structs, do_compression=True)
    return folder / "run.mat", {"snspd": 1, "sync": 2, "records_in": "columns"}


def matlab_73(folder, snspd, sync):
    with h5py.File(folder / "run.mat", "w", userblock_size=512) as file:
        file["snspd"] = snspd.T  # MATLAB stores its axes in reverse
        file.create_dataset("sync", data=sync.T, compression="gzip")
        file["sample_rate"] = [[RATE]]
    with (folder / "run.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return folder / "run.mat", {"records_in": "rows"}


def tdms(folder, snspd, sync):
    notes = {"wf_increment": 1 / RATE, "unit_string": "Volts", "NI_Scaling_Status": "unscaled"}
    notes["NI_Number_Of_Scales"] = 2
    for number, (slope, intercept) in enumerate([(GAIN * 4, 0.0), (0.25, OFFSET)]):
        scale = {"Scale_Type": "Linear", "Linear_Slope": slope, "Linear_Y_Intercept": intercept}
        scale["Linear_Input_Source"] = number - 1 if number else 0xFFFFFFFF
        notes |= {f"NI_Scale[{number}]_{key}": value for key, value in scale.items()}
    with TdmsWriter(folder / "run.tdms") as writer:
        for pair in zip(np.array_split(snspd, 3), np.array_split(sync, 3), strict=True):
            named = zip(("snspd", "sync"), pair, strict=True)
            writer.write_segment([ChannelObject("run", name, part.ravel(), notes) for name, part in named])
    return folder / "run.tdms", {"record_length": snspd.shape[1]}


def lecroy(folder, snspd, sync):
    (folder / "C2run00000.trc").write_bytes(lecroy_bytes(snspd, source=1))
    (folder / "C1run00000.trc").write_bytes(lecroy_bytes(sync, source=0, order=">", prefix=b""))
    return folder, {"snspd": "C2", "sync": "C1"}


def tektronix(folder, snspd, sync):
    (folder / "run_ch1.wfm").write_bytes(tektronix_bytes(snspd))
    (folder / "run_ch2.wfm").write_bytes(tektronix_bytes(sync, version=1, order=">"))
    return str(folder / "run_*.wfm"), {"snspd": "ch1", "sync": "ch2"}


def isf(folder, snspd, sync):
    curves = [isf_bytes(record, source="Ch2", short=True) for record in snspd]
    curves += [isf_bytes(record, dtype="<u2") for record in sync]
    (folder / "run.isf").write_bytes(b"".join(curves))
    return folder / "run.isf", {"snspd": "ch2", "sync": 1}


def isf_text(folder, snspd, sync):
    for number, codes in ((1, snspd), (2, sync)):
        curve = isf_bytes(codes, text=True, source=f"Ch{number}", NR_FR=len(codes))
        (folder / f"tek0000CH{number}.isf").write_bytes(curve + b"\n")
    return folder, {"snspd": "CH1", "sync": "CH2"}


def wavedump(folder, snspd, sync):
    for channel, codes in enumerate((snspd, sync)):
        samples = (codes // 4 + 8192).astype("<u2")
        (folder / f"wave{channel}.dat").write_bytes(wavedump_bytes(samples, channel=channel))
    return folder, {"sample_rate": RATE, "snspd": 0, "sync": 1}


def wavedump_x742(folder, snspd, sync):
    for name, codes in (("wave_3", snspd), ("TR_0_0", sync)):
        samples = (codes / 17 + 2048).astype("<f4")
        (folder / f"{name}.dat").write_bytes(wavedump_bytes(samples, extra=struct.pack("<II", 0x8000, 5)))
    return folder, {"sample_rate": RATE, "snspd": 3, "sync": "TR_0_0", "unit": "codes"}


def wavedump_as_text(folder, snspd, sync):
    for channel, codes in enumerate((snspd, sync)):
        (folder / f"wave{channel}.txt").write_text(wavedump_text(codes // 4 + 8192, channel=channel))
    return folder, {"sample_rate": RATE, "snspd": "ch0", "sync": "wave1"}


def compass(folder, snspd, sync):
    (folder / "run.BIN").write_bytes(compass_bytes(compass_events([snspd // 4 + 8192, sync // 4 + 8192])))
    return folder, {"sample_rate": RATE, "snspd": 0, "sync": 1}


def compass_as_text(folder, snspd, sync):
    (folder / "run.CSV").write_text(compass_text(compass_events([snspd // 4 + 8192, sync // 4 + 8192])))
    return folder, {"sample_rate": RATE, "snspd": "CH0", "sync": "ch1"}


def wavedump2(folder, snspd, sync):
    (folder / "run.bin").write_bytes(wavedump2_bytes([snspd // 4 + 8192, sync // 4 + 8192]))
    return folder, {"snspd": 1, "sync": 2, "unit": "codes"}


def scpi_blocks(folder, snspd, sync):
    for name, codes in (("snspd", snspd), ("sync", sync)):
        blocks = [scpi_block(record.astype(">i2").tobytes()) + b"\n" for record in codes]
        (folder / f"{name}.bin").write_bytes(b"".join(blocks))
    return folder, {"sample_rate": RATE, "dtype": ">i2"}


def text_of_lists(folder, snspd, sync):
    (folder / "snspd.txt").write_text("".join(f"{{{str(row)[1:-1]}}}\n" for row in snspd.tolist()))
    (folder / "sync.txt").write_text(str(sync.tolist()))
    return folder, {"sample_rate": RATE, "unit": "codes", "records_in": "rows", "snspd": "snspd"}


def keysight(folder, snspd, sync):
    (folder / "run.bin").write_bytes(keysight_bytes({"1": snspd, "4": sync}))
    return folder / "run.bin", {"snspd": 1, "sync": 4}


def rohde(folder, snspd, sync):
    """A history of channels 1, 2 and 4, with time stamps and settling samples."""
    count, samples = snspd.shape
    values = {
        "SignalResolution": 1 / RATE,
        "SignalRecordLength": samples,
        "SignalHardwareRecordLength": samples + 5,
        "LeadingSettlingSamples": 3,
        "NumberOfAcquisitions": count,
        "NofQuantisationLevels": 65536,
        "VerticalDivisionCount": 8,
        "TimestampState": "eRS_ONOFF_ON",
        "MultiChannelExport": "eRS_ONOFF_ON",
    }
    slots = {
        "ExportState": [f"eRS_ONOFF_{state}" for state in ("ON", "ON", "OFF", "ON")],
        "Source": [f"eRS_SIGNAL_SOURCE_CH{number}_TR1" for number in (1, 2, 3, 4)],
        "VerticalScale": [0.25, 1, 0, 0.25],
        "VerticalPosition": [0, 0, 0, 2],
        "VerticalOffset": [OFFSET, 0, 0, OFFSET + 0.5],
    }
    lines = [f'<Prop Name="{name}" Value="{value}"/>' for name, value in values.items()]
    for name, by_slot in slots.items():
        listed = " ".join(f'I_{slot}="{value}"' for slot, value in enumerate(by_slot))
        lines.append(f'<Prop Name="MultiChannel{name}" {listed}/>')
    (folder / "run.bin").write_text(
        f'<?xml version="1.0"?>\n<Database><Group>{"".join(lines)}</Group></Database>'
    )
    history = np.zeros(count, [("stamp", "<f8"), ("codes", "<i2", (samples + 5, 3))])
    history["stamp"] = np.arange(1 - count, 1) * 1e-6
    history["codes"][:, 3:-2, 0], history["codes"][:, 3:-2, 2] = snspd, sync
    (folder / "run.Wfm.bin").write_bytes(struct.pack("<II", 1, samples + 5) + history.tobytes())
    return folder, {"snspd": "CH1", "sync": "CH4"}


def raw_interleaved(folder, snspd, sync):
    (folder / "run.raw").write_bytes(b"header" + np.stack([sync, snspd], axis=-1).astype(">i2").tobytes())
    layout = {"dtype": ">i2", "interleaved": 2, "header_bytes": 6, "record_length": snspd.shape[1]}
    return folder / "run.raw", {"sample_rate": RATE, "snspd": 2, "sync": 1, **layout}


def raw_with_record_headers(folder, snspd, sync):
    records = [b"stamp" + record.tobytes() for record in np.stack([snspd, sync], axis=-1).astype("<i2")]
    (folder / "run.bin").write_bytes(b"top" + b"".join(records))
    layout = {"interleaved": 2, "header_bytes": 3, "record_header_bytes": 5, "record_length": snspd.shape[1]}
    return folder / "run.bin", {"sample_rate": RATE, "dtype": "<i2", "snspd": 1, "sync": 2, **layout}


def adq_file_for_each_record(folder, snspd, sync):
    for channel, codes in (("A", snspd), ("B", sync)):
        for number, record in enumerate(codes):
            record.tofile(folder / f"data_ch{channel}_r{number}.bin")
    return folder, {"sample_rate": RATE, "dtype": "int16", "snspd": "A", "sync": "B"}


def csv_of_records_in_turn(folder, snspd, sync):
    time = np.tile(np.arange(snspd.shape[1]) * 1e9 / RATE, len(snspd))
    table = np.column_stack([time, volts(snspd).ravel(), volts(sync).ravel()])
    np.savetxt(folder / "run.csv", table, "%.16g", ",", header="Time (ns),SNSPD (V),Sync (V)", comments="")
    return folder / "run.csv", {}


def text_of_records_in_rows(folder, snspd, sync):
    for name, codes in (("snspd", snspd), ("sync", sync)):
        np.savetxt(folder / f"{name}.txt", codes, "%d")
    source = f"{folder / 'snspd.txt'},{folder / 'sync.txt'}"
    return source, {"sample_rate": RATE, "unit": "codes", "records_in": "rows"}


WRITERS = [
    own_npz,
    own_hdf5,
    compressed_npz,
    npy_of_three_axes,
    npy_of_fields,
    flat_npy_for_each_channel,
    generic_hdf5,
    keysight_hdf5,
    matlab_4,
    matlab_5,
    matlab_7,
    matlab_73,
    tdms,
    lecroy,
    tektronix,
    isf,
    isf_text,
    keysight,
    rohde,
    raw_interleaved,
    raw_with_record_headers,
    adq_file_for_each_record,
    csv_of_records_in_turn,
    text_of_records_in_rows,
    text_of_lists,
    scpi_blocks,
]
# These store other codes than they are given, as CAEN's are unsigned and narrower.
WAVEDUMP_WRITERS = [wavedump, wavedump_x742, wavedump_as_text]
CAEN_WRITERS = [*WAVEDUMP_WRITERS, compass, compass_as_text, wavedump2]
