"""Measure what a detector's non-linearity costs, and what its correction gives back.

    PYTHONPATH=tests python benchmarks/nonlinearity.py [ROMAN_TABLE]

The scenes are simulated through HCIPy. The gain is the raw speckles' scatter over that of the error
in ip_corrected, and the share is that over the gain with a linear detector. The bias is the mean
error over the speckle level. ROMAN_TABLE is nonlin_table_TVAC.fits, which comes with
github.com/roman-corgi/corgidrp.
"""

import argparse
from dataclasses import replace

import numpy as np
from astropy.io import fits

from cdisan_reduce import reduce
from support.optics import Scene

SETS = 800
BRIGHTEST = 9000  # counts at the scene's full scale; the Roman table ends at 10000
EM_GAIN = 1140
SCENES = (
    Scene(peak_photons=2e7, seed=101),
    Scene(peak_photons=2e7, seed=102, pupil="vlt", coronagraph="lyot"),
)


def detectors(scene, roman_table):
    """Yield the name of each detector, and a table of its recorded and linear counts."""
    linear = np.linspace(0, 8 * BRIGHTEST, 400)
    for loss in (0.02, 0.1):
        counts = BRIGHTEST / scene.full_scale
        recorded = replace(scene, nonlinearity=loss).response(linear / counts) * counts
        table = np.column_stack([recorded, linear])
        yield f"{loss:.0%} lost at full scale", table, table
    if roman_table:
        table = fits.getdata(roman_table)
        recorded = np.concatenate([[0], table[1:, 0], [8 * BRIGHTEST]])
        factors = table[1:, np.abs(table[0, 1:] - EM_GAIN).argmin() + 1]
        linear = recorded * np.interp(recorded, table[1:, 0], factors)
        yield f"Roman at EM gain {EM_GAIN}", np.column_stack([recorded, linear]), roman_table


def judged(scene, counts, **options):
    """Return the gain and the bias of a recording in whole counts."""
    frames = np.rint(counts).astype(np.uint16)
    result = reduce(frames, psf_peak=BRIGHTEST / scene.full_scale, **options)
    inside = scene.probed & ~result.ip_corrected.mask
    error, raw = result.ip_corrected.data[inside], result.raw.data[inside]
    return raw.std() / error.std(), error.mean() / raw.mean()


def main():
    """Print a row for each scene and detector."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("roman_table", nargs="?")
    roman_table = parser.parse_args().roman_table
    for scene in SCENES:
        light = scene.frames(SETS) * (BRIGHTEST / scene.full_scale)
        best, bias = judged(scene, light)
        print(f"{scene.pupil}, {scene.coronagraph}: gain {best:.1f}, bias {bias:+.2%} if linear")
        for name, table, given in detectors(scene, roman_table):
            recorded = np.interp(light, table[:, 1], table[:, 0])
            cells = []
            for options in ({}, {"nonlinearity": given, "em_gain": EM_GAIN}):
                gain, bias = judged(scene, recorded, **options)
                cells.append(f"share {gain / best:.2f}, bias {bias:+.2%}")
            print(f"  {name}: as recorded {cells[0]}; corrected {cells[1]}")


if __name__ == "__main__":
    main()
