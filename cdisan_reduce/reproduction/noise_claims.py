"""What the paper says of its simulations, measured on ours.

The quick form is 100 times shorter. Where a claim depends on N, it is scaled by the paper's own
law of 1/sqrt(N).
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..simulation.model import NOISES
from .claim import Claim, about
from .experiments import AMPLITUDES, DRIFT_SETS, FULL_INTERVALS, READ_CASES
from .results import Result

Results = dict[str, Result]

REGIONS = ("(i)", "(ii)", "(iii)", "(iv)", "(v)")
_FAINTEST_DECADE = (3, 3, 2, 1, 1)  # the paper sees BC/1000 in (i), and so on
_SEEN = 5.0  # S/N over a planet's four pixels


def _decades_short(result: Result) -> float:
    """Return how many decades of contrast a run lacks for being shorter than the paper's."""
    return math.log10(FULL_INTERVALS / result.scene.intervals) / 2


def _blocks(image: NDArray) -> NDArray[np.float64]:
    """Return the mean of the 2 x 2 pixels of which each pixel is the lower left."""
    rows = (image * 1.0 + np.roll(image, -1, axis=0)) / 2
    return (rows + np.roll(rows, -1, axis=1)) / 2


def _late_mean(result: Result, limit: NDArray, kind: str = "ip2") -> NDArray[np.float64]:
    """Return each region's scatter over a limit, averaged over N from 100 up."""
    return (result.sd(kind) / limit)[result.at(100) :].mean(axis=0)


def _unbiased(result: Result) -> Claim:
    """Return the claim that the bias of I_p2 is small beside its scatter."""
    largest = (result.rms() / result.sd())[-1].max()
    return Claim("I_p2: largest rms / SD", "about 1", largest, high=1.02)


def image(results: Results) -> Iterator[Claim]:
    """Check which planets are seen in the I_p2 image, once each region's median is removed."""
    result = results["image"]
    # Neighbouring pixels share their speckles, so the noise is measured on blocks of 2 x 2 too.
    clean, truth = (result.by_region(_blocks(x)) for x in (result.debiased(), result.scene.truth))
    centred = result.by_region(_blocks(result.scene.truth > 0) == 1)
    inside = result.by_region(_blocks(result.scene.labels) == result.scene.labels)
    fluxes = []
    for region, (name, faintest) in enumerate(zip(REGIONS, _FAINTEST_DECADE, strict=True)):
        values, planets = clean[region], truth[region]
        noise = values[inside[region] & (planets == 0)].std()
        signal = values[centred[region]][::-1]  # from the top row, where the brightest is
        fluxes.append(signal[0] / planets.max())
        k = faintest - round(_decades_short(result))
        yield Claim(f"S/N of the BC/{10**k} planet in {name}", "seen", signal[k] / noise, low=_SEEN)
        if k < 3:
            cause = (
                "Relative to BC, the noise in (iv) is ten times that in (ii). A planet ten times "
                "brighter is then seen about as well. The paper, which states no threshold, counts "
                "the one and not the other."
            )
            yield Claim(
                f"Expected S/N of the next, BC/{10 ** (k + 1)} in {name}",
                "not seen",
                planets.max() / 10 ** (k + 1) / noise,
                high=_SEEN,
                cause=cause if name == "(iv)" else "",
            )
    mean = np.mean(fluxes[:4])
    yield about("Measured / true flux of the BC planets in (i) to (iv)", 1, mean, 0.02)


def photon_noise(results: Results) -> Iterator[Claim]:
    """Check the scatter over the photon limit, averaged over N from 100 up, and the bias."""
    result = results["photon"]
    ip1, ip2 = (_late_mean(result, result.photon_limit(), kind) for kind in ("ip1", "ip2"))
    yield about("I_p2: SD / limit at BP >= 100", 1.2, ip2[:3].mean(), 0.1)
    yield about("I_p2: SD / limit at BP = 10", 1.3, ip2[3], 0.1)
    yield about("I_p2: SD / limit at BP = 1", 1.8, ip2[4], 0.1)
    yield _unbiased(result)
    more = results["photon, M=5"]
    rise = _late_mean(more, more.photon_limit())[4] / ip2[4]
    yield Claim("I_p2: SD at M = 5 / M = 2, at BP = 1", "rises", rise, low=1)
    yield about("I_p1: SD / limit at BP >= 10", 1.2, ip1[:4].mean(), 0.1)
    cause = (
        "A separate NumPy statement of the experiment, with NumPy's Poisson draws, also gives 1.4. "
        "At 0.05 photons a frame I_p1 feels the skewness of the noise, which I_p2 does not: with "
        "normal photon noise it gives 1.5, and I_p2 stays at 1.8. The paper does not say how it "
        "draws photons, so this explains half of the gap at most."
    )
    yield about("I_p1: SD / limit at BP = 1", 1.6, ip1[4], 0.1, cause)
    bias = (result.bias("ip1") / result.sd("ip1"))[-1].max()
    yield Claim("I_p1: least negative bias / SD", "negative", bias, high=-0.2)


def read_noise(results: Results) -> Iterator[Claim]:
    """Check the scatter over the read-noise limit, in its best and its worst region."""
    cause = (
        "At BP = 1 the product of two frames' read noises adds to the variance. In closed form the "
        "ratio for R = 10 and M = 5 is 1.19, and 400 pixels measure it to about 3%."
    )
    for name in ("read", "R=1", *(f"R={r}, M={m}" for r, m in READ_CASES)):
        result = results[name]
        ratio = _late_mean(result, result.read_limit())
        case = f"R = {result.scene.read_noise:g}, M = {result.scene.sets_per_t0}"
        for which, value in (("least", ratio.min()), ("greatest", ratio.max())):
            known = cause if name == "R=10, M=5" and 1.2 < value < 1.3 else ""
            yield Claim(f"{case}: {which} SD / limit", "0.8 to 1.2", value, 0.8, 1.2, known)
    halves, whole = results["R=1"], results["no halves"]
    yield _unbiased(halves)
    bias = (halves.bias("ip1") / halves.sd("ip1"))[-1, -1]
    yield Claim("I_p1: bias / SD at BP = 1", "negative", bias, high=-1)
    gain = (halves.sd("ip1")[: len(whole.lengths)] / whole.sd("ip1"))[whole.at(100) :].mean()
    yield about("I_p1: SD with halves / without", 1.41, gain, 0.1)


def speckle_variation(results: Results) -> Iterator[Claim]:
    """Check how the scatter falls with N, and the bias with M."""
    biases = []
    for m in DRIFT_SETS:
        result = results[f"M={m}"]
        log_n, log_sd = np.log(result.lengths), np.log(result.sd()[:, 0])
        late = result.lengths >= 1000
        if late.sum() < 2 and m == 1:
            late = result.lengths >= 100  # enough for M = 1, whose ends matter least
        if late.sum() >= 2:
            slope = np.polyfit(log_n[late], log_sd[late], 1)[0]
            first = result.lengths[late][0]
            yield about(f"M = {m}: slope of SD from N = {first}", -0.5, slope, 0.07)
        if m > 1:
            early = result.lengths <= 100
            slope = np.polyfit(log_n[early], log_sd[early], 1)[0]
            yield Claim(f"M = {m}: slope of SD up to N = 100", "steeper", slope, high=-0.6)
        biases.append(result.bias()[-1, 0])
        falls = "positive" if m == 1 else "positive, falling"
        yield Claim(f"M = {m}: bias / BC", falls, biases[-1], 0, biases[-2] if m > 1 else math.inf)
    result = results["M=2"]
    yield about("M = 2: rms of I_p1 / I_p2", 0.9, (result.rms("ip1") / result.rms())[-1, 0], 0.1)


def three_noises(results: Results) -> Iterator[Claim]:
    """Check how the noises rank, and that a deeper raw contrast changes nothing."""
    speckle, photon, read = (results[noise].sd()[-1] for noise in NOISES)
    yield Claim("Speckle / photon noise in (i)", "the same level", speckle[0] / photon[0], 0.5, 2)
    yield Claim("Speckle / photon noise elsewhere", "lower", (speckle / photon)[1:].max(), high=1)
    yield Claim("Read / photon noise, R = 0.1", "lower", (read / photon).max(), high=1)
    for noise in NOISES:
        space, ground = results[f"{noise}, space"], results[noise]
        ratio = (space.sd()[-1] / ground.sd()[ground.at(100)]).mean()
        yield about(f"C = 1e-9 / C = 1e-5: relative {noise} noise, N = 100", 1, ratio, 0.1)


def theta(results: Results) -> Iterator[Claim]:
    """Check what oblique probes cost in region (i), and what the cure gives back."""
    limit = round(-3.6 + _decades_short(results["photon"]), 1)
    for noise in NOISES:
        two, four = (results[f"{noise}, theta={angle}"] for angle in (2, 4))
        right = results[noise].rows(four.scene.shape[0]).sd()[-1, 0]
        yield Claim(f"2 degrees, {noise} noise: SD / SD at 0", "larger", two.sd()[-1, 0] / right, 1)
        decades = math.log10(four.sd()[-1, 0])
        yield about(f"4 degrees, {noise} noise: log SD / BC", limit, decades, 0.2)
        cured = four.sd("cured")[-1, 0] / right
        quantity = "The same, free-argument solution: SD / SD at 0"
        yield Claim(quantity, "no figure", cured, 0.8, 1.2)


def amplitude(results: Results) -> Iterator[Claim]:
    """Check the scatter under all three noises, relative to that at A = 2."""
    relative = {a: results[f"A={a}"].sd()[-1] / results["A=2"].sd()[-1] for a in AMPLITUDES}
    power = np.log2(relative[0.5] / relative[0.25]).mean()
    yield about("Power of A from 0.25 to 0.5", -2, power, 0.3)
    cause = (
        "At BP = 10,000 drift is the largest noise, and one of its terms falls as 1/A. Worked out "
        "exactly for the paper's speckles, the ratio is 1.34 at large N."
    )
    for a in (1, 5, 10):
        for flux, value in zip(results["A=2"].flux, relative[a], strict=True):
            known = cause if (a, flux) == (1, 10_000) else ""
            quantity = f"SD at A = {a} / at A = 2, BP = {flux:,.0f}"
            yield Claim(quantity, "almost no effect", value, 0.8, 1.2, known)
