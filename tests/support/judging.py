"""Measures of a reduced image against the truth of a simulated scene."""

import numpy as np

from cdisan_reduce import Reducer


def reduced(scene, **options):
    """Return the reduction of a `simulation.Scene`, in contrast."""
    reducer = Reducer(scene.sequence, psf_peak=scene.psf_peak, **options)
    for frames in scene.batches():
        reducer.add(frames)
    return reducer.result()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def flux(ccd, source):
    """Return the least-squares multiple of a source's image that the unmasked pixels hold."""
    source = source * ~ccd.mask
    return float((np.where(ccd.mask, 0, ccd.data) * source).sum() / (source**2).sum())
