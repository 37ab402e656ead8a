"""The same frames and calibrations give the same images, whichever way they come in."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from cdisan_reduce import InputError, Reducer, inject, merge, reduce
from cdisan_reduce.night import passes, reduce_night
from support.nights import EVENING, PEDESTAL, SHAPE, scene_frames, write
from support.oracle import paper_images

SETS = 128
IMAGES = ("ip1", "ip2", "ip_corrected")


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """A simulated night with a raw floating-point flat, its frames, and the plain NumPy answer."""
    raw = tmp_path_factory.mktemp("raw")
    y, x = np.indices(SHAPE)
    dark, response = PEDESTAL + x, 1 + 0.2 * np.sin(x + 2 * y)
    response /= np.median(response)
    light, peak = scene_frames(SETS)
    frames = ((light - float(PEDESTAL)) * response + dark).round().astype(np.uint16)
    cards = {"PSFPEAK": peak, "FWHM": 2.6, "STARX": 12, "STARY": 12}
    files = [
        write(raw / f"cube_{n}.fits", "science", part, EVENING + n / 1e4, **cards)
        for n, part in enumerate(np.split(frames, 2))
    ]
    calibrations = {
        "dark": write(raw / "dark.fits", "dark", np.stack([dark] * 3).astype(np.uint16)),
        "flat": write(raw / "flat.fits", "flat", np.stack([9000 * response + dark] * 3)),
    }
    expected = paper_images((frames - dark) / response / peak)[1]
    return raw, files, frames, calibrations, expected


def read(folder):
    return {name: CCDData.read(folder / f"{name}.fits") for name in IMAGES}


def images_of(result):
    return {name: getattr(result, name) for name in IMAGES}


def assert_same(found, wanted, route):
    for name, image in wanted.items():
        good, sigma = ~image.mask, np.sqrt(image.uncertainty.array)
        assert good.sum() > 100
        np.testing.assert_array_equal(found[name].mask, image.mask, f"{route} {name}")
        # The corrections are fitted to sums in single precision, whose windows depend on the parts.
        limit = 0.05 if name == "ip_corrected" else 1e-6
        assert np.abs((found[name].data - image.data) / sigma)[good].max() < limit, (route, name)


def live(frames, **options):
    reducer = Reducer(**options)
    for part in np.array_split(frames, 7):
        reducer.add(part)
    return reducer.result()


def test_every_entry_point_and_executor_gives_the_same_images(bench, tmp_path, cdisan, monkeypatch):
    raw, files, frames, calibrations, expected = bench
    header = fits.getheader(files[0])
    wanted = images_of(reduce(files, **calibrations))
    np.testing.assert_allclose(wanted["ip2"].data, expected, rtol=0, atol=1e-10)

    ccd = CCDData(frames, unit="adu", meta=header)
    flags = [part for name, path in calibrations.items() for part in (f"--{name}", path)]
    assert cdisan("reduce", *files, "-o", tmp_path / "cli", *flags)[0] == 0
    monkeypatch.setattr(passes, "draw_pictures", lambda *_: ([], {}))
    reduce_night(raw, tmp_path / "night", debias="none")
    routes = {
        "command": read(tmp_path / "cli"),
        "night, with its own calibrations": read(*tmp_path.glob("night/*/HD_1*")),
        "saved configuration": images_of(reduce(files, config=tmp_path / "cli" / "config.toml")),
        "array": images_of(reduce(ccd, **calibrations)),
        "one thread": images_of(reduce(files, threads=1, **calibrations)),
        "processes": images_of(reduce(files, workers=2, **calibrations)),
        "live": images_of(live(frames, header=header, **calibrations)),
        "merge": images_of(merge([reduce(file, **calibrations) for file in files])),
    }
    for route, found in routes.items():
        assert_same(found, wanted, route)

    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, processes=False, **local) as cluster:
        for route, source in {"files on Dask": files, "array on Dask": ccd}.items():
            result = reduce(source, scheduler=cluster.scheduler_address, **calibrations)
            assert_same(images_of(result), wanted, route)


@pytest.mark.parametrize("turning", [False, True])
def test_planets_and_derotation_are_the_same_for_every_source(bench, tmp_path, turning):
    _, files, frames, calibrations, _ = bench
    header, planets = fits.getheader(files[0]), [(7, 12, 1e-4)]
    options = calibrations | ({"angles": np.repeat(np.arange(SETS) / 8, 10)} if turning else {})
    wanted = images_of(reduce(files, planets=planets, **options))
    gained = wanted["ip2"].data - reduce(files, **options).ip2.data
    assert gained[12, 7] == pytest.approx(1e-4, rel=0.03)

    ccd = CCDData(frames, unit="adu", meta=header)
    assert_same(images_of(reduce(ccd, planets=planets, **options)), wanted, "array")
    inject(files, tmp_path, planets, **options)
    copies = reduce(sorted(tmp_path.glob("*.fits")), **options)
    np.testing.assert_allclose(copies.ip2.data, wanted["ip2"].data, rtol=0, atol=1e-9)
    if turning:
        with pytest.raises(InputError, match="live stream cannot be derotated"):
            Reducer(**options)
    else:
        result = live(frames, header=header, planets=planets, **options)
        assert_same(images_of(result), wanted, "live")


def test_an_array_follows_the_tags_in_its_header(bench):
    frames = bench[2]
    header = fits.Header({"MODSEQ": "2-a,2-b,2+a,2+b,1-a,1-b,1+a,1+b,0a,0b", "MODSTART": 4})
    other_order = frames.reshape(SETS, 5, 2, *SHAPE)[:, ::-1].reshape(frames.shape)[4:]
    result = reduce(CCDData(other_order, unit="adu", meta=header), screening=False)
    np.testing.assert_allclose(result.ip2.data, paper_images(frames[10:].astype(float))[1])
