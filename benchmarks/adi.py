"""CDI beside what an observer would do instead. It needs ``pip install vip_hci``.

``limits`` gives the same simulated telescope time to frames with no probes, reduced by VIP's PCA,
and to CDI with and without ADI. ``betapic FOLDER`` compares `stack` with VIP on the NACO cube.
"""

import argparse
import logging
import sys
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage
from vip_hci.psfsub import pca

from cdisan_reduce import reduce
from cdisan_reduce.finishing import snr_map, stack
from cdisan_reduce.finishing.planets import before_turning

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.optics import Scene

SIZE, SETS, FWHM = 57, 600, 3.1
STAR = (SIZE // 2, SIZE // 2)
SEPARATIONS = np.array([5.0, 6.0, 7.0])  # lambda/D, of three pixels each
# The recordings that the quasi-static speckles last, the fast ones' radians, the star's photons.
CASES = {
    "ground": (0.3, 0.03, 2e7),
    "evolving": (0.3, 0.0, 2e7),
    "steady, faint": (30, 0.0, 2e5),
}
VIP_MODES, VIP_FRAMES = (1, 2, 5, 10, 20), 60
PUSHES = np.repeat([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]], 2, axis=0)
SEQUENCE = "0a,0b,1-a,1-b,1+a,1+b,2-a,2-b,2+a,2+b"


def starlight(scene, lifetime, fast, rng):
    """Return the frames of one evolving wavefront, with probes and without."""
    slow, memory = scene._screens(rng, 1)[0], np.exp(-1 / (lifetime * SETS))
    probes = np.tensordot(np.float32(PUSHES), scene.probes, 1)
    probed, plain = np.empty((2, SETS, 10, SIZE, SIZE), np.float32)
    share = np.linspace(0, 1, 10, endpoint=False, dtype=np.float32)[:, None, None]
    for index, boiling in enumerate(scene._moving_phase(rng, 10 * SETS, 10)):
        later = memory * slow + np.sqrt(1 - memory**2) * scene._screens(rng, 1)[0]
        phase = scene.static * (slow + share * (later - slow)) + fast * boiling
        probed[index], plain[index], slow = scene.image(phase + probes), scene.image(phase), later
    return probed, plain


def reductions(probed, plain, angles, photons):
    """Return each method's north-up image of frames of shape (sets, 10, ny, nx), in photons."""
    cube = plain.reshape(VIP_FRAMES, -1, SIZE, SIZE).mean(axis=1) / photons
    turns = angles.reshape(VIP_FRAMES, -1).mean(axis=1)
    images = {
        f"VIP {n}": pca(cube, turns, ncomp=n, imlib="skimage", collapse="mean", verbose=False)
        for n in VIP_MODES
    }
    options = {"sequence": SEQUENCE, "psf_peak": photons, "fwhm": FWHM, "center": STAR}
    for method in ("median", "pca"):
        frames = probed.reshape(-1, SIZE, SIZE)
        result = reduce(frames, angles=np.repeat(angles, 10), adi=method, **options)
        for name, ccd in (("CDI", result.best), (f"CDI + {method}", result.adi)):
            blank = np.full((SIZE, SIZE), np.nan)
            images[name] = blank if ccd is None else np.where(ccd.mask, np.nan, ccd.data)
    return images


def fluxes(image, psf, places):
    """Return the height of a source at each place, from the pixels within its half maximum."""
    core = np.where(psf > 0.5, psf, 0)[STAR[1] - 2 : STAR[1] + 3, STAR[0] - 2 : STAR[0] + 3]
    known = np.isfinite(image)
    weight = ndimage.correlate(known * 1.0, core**2)
    heights = ndimage.correlate(np.where(known, image, 0), core) / np.maximum(weight, 1e-9)
    heights[weight < 0.6 * np.sum(core**2)] = np.nan
    return ndimage.map_coordinates(heights, places.T[::-1], order=1)


def limits(seeds):
    """Print five times the noise over the throughput, measured alike for every method."""
    scene = Scene(size=SIZE, probe_center=(0.25, 0))
    turns = np.radians(np.r_[-20:21:5, 160:201:5])  # well inside both dark holes
    rings = [STAR + 3 * at * np.c_[np.cos(turns), np.sin(turns)] for at in SEPARATIONS]
    planets = STAR + 3 * SEPARATIONS[:, None] * np.array([[0.94, -0.34], [-1, 0], [0.94, 0.34]])
    print("| speckles | rotation | method | " + " | ".join(map(str, SEPARATIONS)) + " |")
    for case, (lifetime, fast, photons) in CASES.items():
        found = {}
        for seed in seeds:
            rng = np.random.default_rng(seed)
            light = starlight(scene, lifetime, fast, rng)
            counts = [rng.poisson(each * photons).astype(np.float32) for each in light]
            for span in (5, 40):
                angles = np.linspace(-span / 2, span / 2, SETS)
                empty = reductions(*counts, angles, photons)
                # The planets are near the limit of CDI, where every method is still linear.
                contrast = 5 * np.nanstd(fluxes(empty["CDI"], scene.psf, rings[1]))
                places = [before_turning(planets, STAR, angle) for angle in angles[5::10]]
                sources = [sum(scene._source(*place) for place in each) for each in places]
                extra = np.float32(contrast * photons * np.repeat(sources, 10, axis=0)[:, None])
                full = reductions(*(each + extra for each in counts), angles, photons)
                for name, image in empty.items():
                    noise = [np.nanvar(fluxes(image, scene.psf, ring), ddof=1) for ring in rings]
                    kept = fluxes(full[name] - image, scene.psf, planets) / contrast
                    found.setdefault((span, name), []).append([noise, kept])
        rows = {}
        for (span, name), values in found.items():
            variance, kept = np.mean(values, axis=0)
            limit = np.where(kept > 0, 5 * np.sqrt(variance) / kept, np.nan)
            key = span, "VIP's PCA, no probes" if name.startswith("VIP") else name
            rows[key] = np.fmin(rows.get(key, np.nan), limit)  # VIP gets its best modes.
        for (span, name), limit in rows.items():
            cells = " | ".join(f"{value:.1e}" for value in limit)
            print(f"| {case} | {span} | {name} | {cells} |", flush=True)


def betapic(folder):
    """Print how far PCA of ten modes lies from VIP's."""
    cube, angles = (fits.getdata(folder / f"naco_betapic_{name}.fits") for name in ("cube", "pa"))
    cube, angles = cube.astype(float), angles.ravel().astype(float)
    inside = np.hypot(*(np.indices(cube.shape[1:]) - 50)) < 42
    ours = stack(cube, angles, adi="pca", modes=10).data
    for name, options in (
        ("biquintic", {"imlib": "skimage", "interpolation": "biquintic"}),
        ("FFT", {}),
    ):
        theirs = pca(cube, angles, ncomp=10, collapse="mean", verbose=False, **options)
        pairs = [(ours, theirs), ndimage.gaussian_filter([ours, theirs], (0, 2, 2))]
        raw, smooth = (np.std((a - b)[inside]) / np.std(b[inside]) for a, b in pairs)
        snr = [snr_map(image, fwhm=4.8).data[63, 62] for image in (ours, theirs)]
        print(f"VIP, {name}: {raw:.2%} rms apart, {smooth:.2%} smoothed; S/N {np.round(snr, 2)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["limits", "betapic"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", "Degrees of freedom")  # A masked ring has no limit.
    limits(args.seeds) if args.what == "limits" else betapic(args.folder)
