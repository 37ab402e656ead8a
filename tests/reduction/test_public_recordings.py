"""Recordings that other people's software made, through the main command."""

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData


def test_two_pairs_from_falco_are_reduced_as_well_as_by_falco(cdisan, shared_data, tmp_path):
    status, _, log = cdisan("reduce", shared_data / "falco" / "two_pairs.fits", "-o", tmp_path)
    assert status == 0, log
    truth = shared_data / "falco" / "two_pairs_truth.fits"
    planet, theirs, hole = (fits.getdata(truth, name) for name in ("PLANET", "FALCO", "REGION"))
    ours, hole = CCDData.read(tmp_path / "ip_corrected.fits"), hole > 0
    error = np.where(ours.mask, np.inf, np.abs(ours.data - planet))
    assert np.mean(ours.mask[hole]) < 0.1
    assert np.median(error[hole]) < 1.05 * np.median(np.abs(theirs - planet)[hole])
