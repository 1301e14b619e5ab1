"""The frozen corpus: laboratories with known photon numbers, none of them made by our own synthetic detector.

A case turns a seed into recordings. Keep the cases and their seeds as they are, so that runs stay comparable.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from workloads import shared_folder

SHARED = shared_folder()  # which makes the next modules importable

import detectors  # noqa: E402
import fast_laser  # noqa: E402
import lab  # noqa: E402
import population  # noqa: E402
import real  # noqa: E402
import sequence  # noqa: E402
import two_edges  # noqa: E402

SLOPE = detectors.DETECTORS["slope"]
VARIANTS = {
    "2.5 GS/s": replace(SLOPE, sample_rate=2.5e9),
    "10 GS/s": replace(SLOPE, sample_rate=10e9),
    "echo": replace(SLOPE, echo=0.35, peak=-0.4),
    "mixed": replace(SLOPE, advance_ps=120, height_per_photon=0.03, peak=0.4),
    "tapered": detectors.Detector(advance_ps=150, height_per_photon=0.05, height_spread=0.02, peak=0.4),
    "multi-pixel": detectors.Detector(height_per_photon=0.9, height_spread=0.08, peak=0.08, noise=0.1),
}
OTHER_LIGHT = ("thermal", "squeezed", "reference-moved", "creeping")


@dataclass(frozen=True)
class Answers:
    """photons: of each record of the test recording; -1 where there is no label.
    supervised: the error of a linear filter that is told them; None where they are model-labelled.
    """

    photons: np.ndarray
    supervised: float | None


@dataclass(frozen=True)
class Case:
    """write: fills a folder with `bright`, `test` and perhaps `reference`, and gives the answers.
    classes: those that are scored.
    is_same_light: whether the test has the light that the error is predicted for.
    references: whether to calibrate with the reference, without it, or both.
    """

    name: str
    write: Callable[[Path, int], Answers]
    suffix: str = ".npz"
    classes: int = 3
    is_same_light: bool = True
    options: dict = field(default_factory=dict)
    references: tuple[bool, ...] = (True, False)


def _truth(folder: Path) -> np.ndarray:
    return np.load(folder / "truth.npz")["photons"]


def _drawn(folder: Path, seed: int) -> Answers:
    """The same records as `population.trial` draws."""
    where, rng = population.draw(seed), np.random.default_rng([seed, 1])
    np.savez(folder / "bright.npz", **population.record(where, where.light, where.records, rng)[0])
    test, truth = population.record(where, where.light, population.TEST_RECORDS, rng)
    np.savez(folder / "test.npz", **test)
    if where.has_reference:
        np.savez(folder / "reference.npz", **population.record(where, lab.poisson(0.08), 25_000, rng)[0])
    return Answers(truth["photons"], fast_laser.supervised(test, truth))


def _in_lab(case: str, detector: detectors.Detector, folder: Path, seed: int) -> Answers:
    lab.write(lab.CASES[case], detector, folder, seed=seed)
    test = np.load(folder / "test.npz")
    return Answers(_truth(folder), fast_laser.supervised(test, {"photons": _truth(folder)}))


def _two_edges(rate: float, folder: Path, seed: int) -> Answers:
    two_edges.write(folder, rate, seed)
    return Answers(_truth(folder), two_edges.supervised(folder))


def _sequence(folder: Path, seed: int) -> Answers:
    with_sync = _in_lab("clean", SLOPE, folder, seed).supervised
    sequence.write(folder, seed=seed)
    return Answers(_truth(folder), with_sync)


def _fast(detector: str, laser: fast_laser.Laser, mu: float, folder: Path, seed: int) -> Answers:
    fast_laser.write(folder, detectors.DETECTORS[detector], laser, mu=mu, seed=seed)
    test, truth = (np.load(folder / f"{name}.npz") for name in ("test", "truth"))
    return Answers(truth["photons"], fast_laser.supervised(test, truth))


def _labelled(bright: dict, labels: np.ndarray, dim: dict | None, folder: Path, _: int) -> Answers:
    for name, arrays in {"bright": bright, "test": bright, "reference": dim}.items():
        if arrays is not None:
            np.savez(folder / f"{name}.npz", **arrays)
    return Answers(labels, None)


def drawn_at_random() -> Iterator[Case]:
    yield Case("population", _drawn, references=(True,))


def accuracy() -> Iterator[Case]:
    for name, detector in (detectors.DETECTORS | VARIANTS).items():
        yield Case(name, partial(_in_lab, "clean", detector))
    for name, detector in detectors.DETECTORS.items():
        write, paper = partial(_in_lab, "clean", detector), {"method": "paper"}
        yield Case(f"{name}, paper's filter", write, options=paper, references=(True,))
    for name, case in product(("shift", "slope"), OTHER_LIGHT):
        yield Case(f"{name}, {case}", partial(_in_lab, case, detectors.DETECTORS[name]))
    for gsps in (128, 10):
        yield Case(
            f"two edges, {gsps} GS/s", partial(_two_edges, gsps * 1e9), classes=6, options={"classes": 6}
        )
    yield Case("LeCroy sequence", _sequence, suffix=".trc")


def imperfections() -> Iterator[Case]:
    for (name, detector), case in product(detectors.DETECTORS.items(), lab.STEADY):
        if case not in ("clean", *OTHER_LIGHT):
            yield Case(f"{name}, {case}", partial(_in_lab, case, detector))


def fast_lasers() -> Iterator[Case]:
    set_ups = [("slope", 80.013, 30), ("shift", 80.013, 30), ("slope", 76.011, 10), ("slope", 40.007, 50)]
    for (name, mhz, recovery_ns), suffix in product(set_ups, (".npz", "_stream.npz")):
        form = "records" if suffix == ".npz" else "capture"
        for mu, light in ((1.5, ""), (0.2, ", dim")):  # of the records that are counted
            write = partial(_fast, name, fast_laser.Laser(mhz, recovery_ns), mu)
            yield Case(
                f"{name}, {mhz:.0f} MHz on {recovery_ns} ns, {form}{light}",
                write,
                suffix,
                is_same_light=not light,
            )


def real_data() -> Iterator[Case]:
    for name, arrays, labels in real.cases():
        yield Case(name, partial(_labelled, arrays, labels, None), classes=4, references=(False,))
    folder = SHARED / "recordings/sipm"
    bright, dim = (dict(np.load(folder / f"{name}.npz")) for name in ("bright", "dim"))
    write = partial(_labelled, bright, np.load(folder / "bright_labels.npy"), dim)
    yield Case("sipm/bright", write, classes=4, options={"classes": 4})


# Each group with its seeds.
GROUPS = {
    "population": (drawn_at_random, range(500)),
    "accuracy": (accuracy, range(1, 11)),
    "imperfections": (imperfections, range(1, 11)),
    "fast": (fast_lasers, range(1, 11)),
    "real": (real_data, range(1)),
}
