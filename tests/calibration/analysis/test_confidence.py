from dataclasses import replace

import numpy as np
import pytest
import scipy
from drawn_peaks import HOTSPOT_PEAKS, draw_clicks
from problems import refused
from scipy import integrate, stats

from snspd_pnr.calibration.analysis.confidence import bhattacharyya_confidence, humphreys_confidence, povm
from snspd_pnr.calibration.analysis.resolution import class_probabilities, resolve
from snspd_pnr.calibration.peaks.joint import fit_peaks

X = np.linspace(-200, 300, 5001)


def fitted(seed=0, peaks=HOTSPOT_PEAKS, light=(0.003, 0.5, 1.77), clicks=20_000):
    rng = np.random.default_rng(seed)
    return fit_peaks([draw_clicks(peaks, mu, clicks, rng)[0] for mu in light])


@pytest.mark.parametrize(("gap", "first", "second"), [(0, 10, 10), (40, 10, 10), (60, 20, 9)])
def test_bhattacharyya_of_gaussians_has_its_closed_form(gap, first, second):
    spread = first**2 + second**2
    overlap = np.sqrt(2 * first * second / spread) * np.exp(-(gap**2) / (4 * spread))
    densities = [stats.norm.pdf(X, 0, first), 7 * stats.norm.pdf(X, gap, second)]
    assert bhattacharyya_confidence(densities) == pytest.approx([1 - overlap], abs=1e-9)


def test_humphreys_agrees_with_direct_integration():
    laws, priors = [stats.norm(0, 20), stats.norm(50, 15), stats.exponnorm(1, 70, 10)], [0.6, 0.3, 0.1]

    def integrand(s, n):
        return (
            laws[n].pdf(s) ** 2 * priors[n] / sum(p * law.pdf(s) for p, law in zip(priors, laws, strict=True))
        )

    direct = [integrate.quad(integrand, -150, 300, args=(n,), epsabs=1e-7)[0] for n in range(3)]
    assert humphreys_confidence([law.pdf(X) for law in laws], priors) == pytest.approx(direct, abs=1e-6)


def test_humphreys_is_the_prior_for_equal_peaks_and_1_for_separate_ones():
    assert humphreys_confidence([[1, 2, 1], [1, 2, 1]], [0.7, 0.3]) == pytest.approx([0.7, 0.3])
    assert humphreys_confidence([[1, 0, 0], [0, 0, 1]], [0.7, 0.3]) == pytest.approx([1, 1])


@pytest.mark.parametrize("densities", [[1, 2], [[1, 2], [0, 0]], [[1, -1], [1, 1]], [[1, np.nan], [1, 1]]])
def test_what_is_no_density_is_refused(densities):
    with refused("bad_densities"):
        bhattacharyya_confidence(densities)


@pytest.mark.quick
def test_the_povm_of_a_perfect_counter_is_binomial_loss():
    assert povm(np.eye(4)) == pytest.approx(np.eye(5))
    assert povm(np.eye(4), 0.8)[:, 3] == pytest.approx(stats.binom.pmf(range(5), 3, 0.8))
    with refused("bad_efficiency", 85):
        povm(np.eye(4), 85)


def test_only_the_pooled_pair_and_humphreys_move_with_mu():
    fit = fitted()
    dim, bright = (resolve(fit, 4, mu).confidence for mu in (0.3, 2.5))
    assert [pair.pair for pair in dim] == ["1→2", "2→3", "3→4+"]
    assert [pair.pooled for pair in dim] == [False, False, True]
    assert [pair.bhattacharyya for pair in dim[:2]] == [pair.bhattacharyya for pair in bright[:2]]
    assert bright[2].bhattacharyya > dim[2].bhattacharyya + 0.03
    assert dim[0].humphreys > bright[0].humphreys + 0.01
    assert resolve(fit).mu == fit.mu[-1]


def test_probabilities_are_measured_and_not_assumed():
    rng = np.random.default_rng(0)
    recordings = [draw_clicks(HOTSPOT_PEAKS, mu, 50_000, rng) for mu in (0.003, 1.77)]
    values, photons = draw_clicks(HOTSPOT_PEAKS, 1, 1500, rng)
    odd = photons != 2
    found = resolve(fit_peaks([recordings[0][0], values[odd], recordings[1][0]])).probabilities
    assert found[1] == pytest.approx([np.mean(photons[odd] == 1), 0, np.mean(photons[odd] > 2)], abs=0.03)


def test_one_bright_recording_gives_fractions_whose_errors_match_their_scatter():
    runs = [class_probabilities(fitted(seed, light=(0.003, 1.77), clicks=4000), 3) for seed in range(12)]
    fractions, errors = np.array(runs)[:, :, 1].swapaxes(0, 1)
    # Over 60 seeds the ratios are 0.8 to 1.7. A scatter from twelve follows the chi distribution.
    least, most = scipy.stats.chi(11).interval(0.98) / np.sqrt(11)
    ratios = errors.mean(axis=0) / fractions.std(axis=0, ddof=1)
    assert 0.8 / most < ratios.min() <= ratios.max() < 1.7 / least
    assert fractions.mean(axis=0) == pytest.approx([0.3634, 0.3216, 0.3150], abs=0.01)


def test_the_papers_procedure_agrees_where_peaks_stand_apart():
    fit = fitted(peaks=[replace(peak, std_ps=peak.std_ps / 2) for peak in HOTSPOT_PEAKS])
    joint, paper = resolve(fit), resolve(fit, procedure="paper")
    assert paper.probabilities == pytest.approx(joint.probabilities, abs=0.015)
    assert paper.fwhm_ps == pytest.approx(joint.fwhm_ps, abs=3 * paper.fwhm_error_ps)
    assert paper.thresholds_ps[1] == pytest.approx(joint.thresholds_ps[1], abs=3)
    assert paper.confidence[1].bhattacharyya == pytest.approx(joint.confidence[1].bhattacharyya, abs=0.06)
    assert 0 < paper.confidence[1].bhattacharyya_error < 0.05
    assert paper.confusion.sum(axis=1) == pytest.approx(1)


@pytest.mark.long
def test_stated_errors_cover_the_truth_about_as_often_as_they_claim():
    """The short form of benchmarks/analysis_coverage.py."""

    def figures(found):
        first, second = found.confidence
        return [
            (first.bhattacharyya, first.bhattacharyya_error),
            (second.bhattacharyya, second.bhattacharyya_error),
            (first.humphreys, first.humphreys_error),
            (found.fwhm_ps, found.fwhm_error_ps),
            (found.mu, found.fit.mu_error[-1]),
        ]

    truth = np.array(figures(resolve(replace(fitted(), peaks=HOTSPOT_PEAKS), mu=1.77)))[:, 0]
    runs = np.array(
        [figures(resolve(fitted(seed, light=(0.003, 1.77), clicks=10_000))) for seed in range(30)]
    )
    pulls = np.abs(runs[..., 0] - truth) / runs[..., 1]
    assert 0.58 < (pulls < 1).mean() < 0.88
    assert (pulls < 2).mean(axis=0).min() >= 0.85
