"""Calibrates the laboratories of the frozen corpus with default options, and counts new records of each.

SNSPD_PNR_SHARED names the folder that holds bench/ and recordings/. Errors are per click, through
the integer model. Each calibration ends as one of these, and the exit status is 1 after a WRONG or a CRASH.

    right     within 2 points of a filter that is told the true numbers, and honest about its error
    weak      further behind, or it predicts over twice its error and a point
    declined  refused rightly: that filter errs on over 15 %, or there is no reference and few single photons
    refused   refused for no such reason
    WRONG     it errs over 1.3 times as much as it predicts and a point, beyond counting noise
    CRASH     an exception that is no refusal

Real data are model-labelled. They are right if at most 6 % of the clicks disagree with their labels, at most
2 % of the empty records count as clicks, and no record is flagged as a drift.
"""

import argparse
import json
import pickle
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from laboratories import GROUPS, Answers, Case

import snspd_pnr as pnr


def answers_of(case: Case, seed: int, folder: Path) -> Answers:
    """Writes the recordings, unless the folder has them from an earlier run."""
    stored = folder / "answers.pickle"
    if not stored.exists():
        folder.mkdir(parents=True, exist_ok=True)
        stored.write_bytes(pickle.dumps(case.write(folder, seed)))
    return pickle.loads(stored.read_bytes())


def trial(case: Case, folder: Path, answers: Answers, with_reference: bool) -> dict:
    reference, bright, test = (folder / f"{name}{case.suffix}" for name in ("reference", "bright", "test"))
    reference = reference if with_reference and reference.exists() else None
    clicks, supervised, start = answers.photons > 0, answers.supervised, time.process_time()
    try:
        calibration = pnr.calibrate(reference, [bright], **case.options)
        seconds = time.process_time() - start
        events = pnr.classify(calibration, test)
    except pnr.PnrError as refusal:
        is_ambiguous = reference is None and np.mean(answers.photons[clicks] == 1) < 0.1
        is_due = is_ambiguous or (supervised or 0) > 0.15
        return {
            "outcome": "declined" if is_due else "refused",
            "remark": str(refusal).replace(f"{folder}/", ""),
        }
    except Exception:
        return {"outcome": "CRASH", "remark": traceback.format_exc()}

    counted, predicted = events["photons"], calibration.statistics.error
    top = min(case.classes, len(calibration.intervals_ps))
    differs = counted.clip(max=top) != answers.photons.clip(max=top)
    true, withheld = (differs & (counted >= 0)).sum() / clicks.sum(), (counted < 0).sum() / clicks.sum()
    flagged = np.mean(events["flags"] & pnr.Flag.MISFIT > 0)
    if supervised is None:
        true, invented = differs[clicks].mean(), np.mean(counted[answers.photons == 0] > 0)
        outcome = "right" if true <= 0.06 and invented <= 0.02 and not flagged else "WRONG"
    elif true > 1.3 * predicted + 0.01 + 3 * np.sqrt(true / clicks.sum()):
        outcome = "WRONG"
    else:
        is_close = true + withheld <= supervised + 0.02 or case.options.get("method") == "paper"
        outcome = "right" if is_close and (predicted <= 2 * true + 0.01 or not case.is_same_light) else "weak"
    remark = f"{calibration.statistics.light}, {withheld:.1%} withheld, {flagged:.0%} flagged"
    return {"outcome": outcome, "true": true, "predicted": predicted, "seconds": seconds, "remark": remark}


def trials(case: Case, seeds: list[int], cache: Path | None) -> Iterator[dict]:
    for seed in seeds:
        with tempfile.TemporaryDirectory() as scratch:
            folder = cache / case.name.replace("/", "-") / str(seed) if cache else Path(scratch)
            answers = answers_of(case, seed, folder)
            for with_reference in case.references:
                name = case.name if with_reference or len(case.references) == 1 else f"{case.name}, alone"
                row = {"case": name, "seed": seed, "supervised": answers.supervised}
                yield row | trial(case, folder, answers, with_reference)


def mean_of(rows: list[dict], key: str) -> float:
    values = [row[key] for row in rows if row.get(key) is not None]
    return float(np.mean(values)) if values else np.nan


def summary(rows: list[dict], earlier: dict) -> str:
    """Means over the seeds. The change is over those that both runs calibrated."""
    outcomes = Counter(row["outcome"] for row in rows).most_common()
    errors = "".join(f"{100 * mean_of(rows, key):>11.2f}" for key in ("supervised", "true", "predicted"))
    pairs = [(row, earlier.get((row["case"], row["seed"]), {})) for row in rows if "true" in row]
    changes = [{"change": row["true"] - before["true"]} for row, before in pairs if "true" in before]
    change, seconds = 100 * mean_of(changes, "change"), mean_of(rows, "seconds")
    counted = ", ".join(f"{count} {outcome}" for outcome, count in outcomes)
    return f"{rows[0]['case']:<42}{errors}{change:>+8.2f}{seconds:>7.1f}  {counted}"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    add("--only", nargs="+", default=[""], help="the cases whose name holds one of these texts")
    add("--seeds", nargs="+", type=int, help="in place of each group's own")
    add("--cache", type=Path, help="keep the recordings here; the whole corpus takes about 100 GB")
    add("--save", type=Path, help="add a line of JSON for each calibration to this file")
    add("--against", type=Path, help="such a file of an earlier run, to show the change of the true error")
    args = parser.parse_args()
    warnings.simplefilter("ignore", pnr.PnrWarning)
    lines = args.against.read_text().splitlines() if args.against else []
    earlier = {(row["case"], row["seed"]): row for row in map(json.loads, lines)}

    print(f"{'errors in %':<42} supervised       true  predicted  change  CPU s")
    outcomes = Counter()
    for cases, seeds in map(GROUPS.get, args.groups):
        for case in (case for case in cases() if any(text in case.name for text in args.only)):
            by_name = {}
            for row in trials(case, args.seeds or seeds, args.cache):
                by_name.setdefault(row["case"], []).append(row)
                outcomes[row["outcome"]] += 1
                if row["outcome"] not in ("right", "declined"):
                    print(f"  seed {row['seed']}: {summary([row], earlier)}: {row['remark']}", flush=True)
                if args.save:
                    with args.save.open("a") as file:
                        print(json.dumps(row), file=file)
            print(*(summary(rows, earlier) for rows in by_name.values()), sep="\n", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    return int(bool(outcomes["WRONG"] or outcomes["CRASH"]))


if __name__ == "__main__":
    sys.exit(main())
