"""Set-ups, light and changes drawn at random: is each harmful change flagged, and nothing else?

SNSPD_PNR_SHARED names the folder that holds bench/. The exit status is 1 if over 1 unchanged run in 200
gives an alarm. To compare two versions, --save the run of one and give it to the other as --against.
"""

import argparse
import importlib
import json
import pickle
import sys
import warnings
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats
from workloads import shared_folder

import snspd_pnr as pnr

SAMPLES = 128
SET_UPS = ["clean"] * 3 + ["interleaved", "ac-coupled", "8-bit", "ttl-sync", "stray-light", "taller-pulses"]

shared_folder()
lab = importlib.import_module("lab")
LIGHTS = {
    **{f"laser {mu}": lab.poisson(mu) for mu in (0.003, 0.1, 0.5, 1, 1.77, 3, 4.5, 6, 10)},
    **{f"thermal {mean}": lab.thermal(mean) for mean in (0.1, 1.5, 4)},
    **{f"squeezed {mean}": lab.squeezed(mean, 0.85) for mean in (0.2, 1.5)},
    **{f"{n} photons": lambda k, n=n: stats.binom.pmf(k, n, 0.8) for n in (1, 2, 4)},
}


def louder(share):
    return lambda snspd, sync, det, rng: (snspd + rng.normal(0, share * det.noise, snspd.shape), sync)


def jittered(ps):
    return lambda snspd, sync, det, rng: (
        lab._later(snspd, rng.normal(0, ps * 1e-12 * det.sample_rate, len(snspd))),
        sync,
    )


CHANGES = {  # each with the range of its amount, which has either sign
    "delay": (lab.delayed, 8, 160),
    "cable": (lab.delayed, 300, 3000),
    "gain": (lambda share: lab.scaled(1 + share), 0.04, 0.4),
    "sync": (lambda share: lab.scaled(sync_gain=1 + share), 0.05, 0.3),
    "amplifier": (lambda hertz: lab.ac_coupled(abs(hertz)), 20e6, 100e6),
    "noise": (lambda share: louder(abs(share)), 1, 5),
    "jitter": (lambda ps: jittered(abs(ps)), 8, 30),
}


def recorded(detector, set_up, light, effect, records, seed, clicks_only=False):
    case, rng = lab.STEADY[set_up], np.random.default_rng(seed)
    model = replace(lab.DETECTORS[detector], **case.detector)
    arrays, truth = lab.record(model, light, [case.steady, effect], records, rng, clicks_only, SAMPLES)
    return pnr.Traces(**arrays), truth["photons"]


def kept(folder, name, make):
    """What `make` gives, which with a `folder` is made only once."""
    if folder is None:
        return make()
    if not (path := folder / f"{name}.pickle").exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


@cache
def calibration_of(detector, set_up, folder):
    def make():
        return recorded(detector, set_up, lab.poisson(1.77), lab.unchanged, 30_000, 0)[0]

    def make_dim():
        return recorded(detector, set_up, lab.poisson(0.003), lab.unchanged, 5000, 1, clicks_only=True)[0]

    name = f"{detector} {set_up}"
    return pnr.calibrate(kept(folder, f"{name} dim", make_dim), kept(folder, name, make))


def drawn(seed):
    rng = np.random.default_rng(seed)
    change = str(rng.choice(["none"] * 6 + ["delay"] * 3 + ["gain", *CHANGES]))
    low, high = CHANGES.get(change, (0, 1, 1))[1:]
    return {
        "seed": seed,
        "detector": str(rng.choice(list(lab.DETECTORS))),
        "set_up": str(rng.choice(SET_UPS)),
        "light": str(rng.choice(list(LIGHTS))),
        "records": int(rng.choice([2000, 6000, 20_000])),
        "clicks_only": bool(rng.random() < 0.15),
        "change": change,
        "amount": float(rng.choice([-1, 1]) * low * (high / low) ** rng.random()),
        "part": [[0, 1], [0, 1], [0.6, 1], [0.3, 0.45]][rng.integers(4)],
    }


def recordings(run):
    """The run as it would have been without its change, the run itself, and its photon numbers."""
    effect = CHANGES[run["change"]][0](run["amount"]) if run["change"] in CHANGES else lab.unchanged
    start, stop = (round(share * run["records"]) for share in run["part"])

    def in_part(snspd, sync, det, rng):
        snspd[start:stop], sync[start:stop] = effect(snspd[start:stop], sync[start:stop], det, rng)
        return snspd, sync

    given = run["detector"], run["set_up"], LIGHTS[run["light"]]
    changed, photons = recorded(*given, in_part, run["records"], run["seed"], run["clicks_only"])
    if effect is lab.unchanged:
        return None, changed, photons
    return (
        recorded(*given, lab.unchanged, run["records"], run["seed"], run["clicks_only"])[0],
        changed,
        photons,
    )


def trial(run, folder):
    calibration = calibration_of(run["detector"], run["set_up"], folder)
    unchanged, changed, photons = kept(folder, run["seed"], lambda: recordings(run))
    events = pnr.classify(calibration, changed)
    flagged = events["flags"] & pnr.Flag.MISFIT > 0
    causes = " / ".join(
        f"{finding.first_record}-{finding.last_record} {finding.in_words}" for finding in events.findings
    )
    if unchanged is None:
        return {"outcome": "FALSE ALARM" if flagged.any() else "quiet", "causes": causes}
    inside = np.zeros(len(events), bool)
    inside[slice(*(round(share * len(events)) for share in run["part"]))] = True
    wrong, usually = (
        (counted["photons"].clip(max=3) != photons.clip(max=3))[inside & (photons > 0)]
        for counted in (events, pnr.classify(calibration, unchanged))
    )
    added = float(wrong.sum() - usually.sum()) / max(len(wrong), 1)
    share, beside = (float(flagged[rows].sum() / max(rows.sum(), 1)) for rows in (inside, ~inside))
    if added < 0.01 + 0.3 * calibration.statistics.error or len(wrong) < 100:
        outcome = "slight, flagged" if share > 0.5 else "slight, let pass"
    else:
        outcome = "found" if share > 0.9 else "found in part" if share else "MISSED"
    return {
        "outcome": outcome,
        "added": round(added, 3),
        "flagged": share,
        "beside": beside,
        "causes": causes,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 600), metavar=("FIRST", "END"))
    parser.add_argument("--cache", type=Path, help="keep the recordings in this folder; about 5 GB")
    parser.add_argument("--save", type=Path, help="write a line of JSON for each run to this file")
    parser.add_argument("--against", type=Path, help="such a file, to list the runs that end otherwise")
    args = parser.parse_args()
    warnings.simplefilter("ignore", pnr.PnrWarning)
    lines = args.against.read_text().splitlines() if args.against else []
    earlier, rows = {row["seed"]: row["outcome"] for row in map(json.loads, lines)}, []
    for run in map(drawn, range(*args.seeds)):
        rows.append(row := run | trial(run, args.cache))
        if row["outcome"].isupper() or earlier.get(row["seed"], row["outcome"]) != row["outcome"]:
            print(f"was {earlier.get(row['seed'])}:" * bool(earlier), *row.values(), flush=True)
    if args.save:
        args.save.write_text("".join(json.dumps(row) + "\n" for row in rows))
    outcomes = Counter(row["outcome"] for row in rows)
    print(", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items())))
    return int(200 * outcomes["FALSE ALARM"] > outcomes["FALSE ALARM"] + outcomes["quiet"])


if __name__ == "__main__":
    sys.exit(main())
