"""Our FITS reader against Astropy's, and against damage."""

import gzip
import io
import tracemalloc
import zlib
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from cdisan_reduce import InputError
from cdisan_reduce.io import limits
from cdisan_reduce.io.fastfits.hdus import scan_file
from cdisan_reduce.io.fastfits.header import RawHeader
from cdisan_reduce.io.fastfits.image import image_of
from cdisan_reduce.io.fastfits.pixels import FrameReader
from cdisan_reduce.sources.recording import open_recording
from support.recordings import PAPER, numbered_frames, read_sets, write_cube, write_recording

TAGS = {"MODSEQ": ",".join(PAPER)}
PRINTABLE = st.characters(min_codepoint=32, max_codepoint=126)


def ours(path, first=0, stop=None):
    image = image_of(scan_file(path)[-1])
    with FrameReader() as reader:
        return image.encoding.physical(reader.read(image, first, stop or image.n))


def with_card(content, name, value, last=False):
    """Replace a card's value in the bytes of a file."""
    place = (content.rindex if last else content.index)(f"{name:8}=".encode())
    return content[:place] + f"{name:8}= {value:>20}".ljust(80).encode() + content[place + 80 :]


@contextmanager
def under(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes << 20
    finally:
        tracemalloc.stop()


@settings(max_examples=150)
@given(
    name=st.sampled_from(["A", "MODSEQ", "DATE-OBS", "HIERARCH ESO DET DIT"]),
    value=st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats(allow_nan=False, allow_infinity=False, width=32)
    | st.text(PRINTABLE, max_size=20)
    | st.text("ab ,/=+-", min_size=69, max_size=300),
)
def test_card_values_equal_astropys(name, value):
    if " " in name and len(str(value)) > 60:
        name = "LONG"
    text = fits.Header([(name, value, "a / b = [c]"[: 11 * (len(str(value)) < 9)])]).tostring()
    found = RawHeader(text.encode())[name.removeprefix("HIERARCH ")]
    expected = fits.Header.fromstring(text)[name]
    assert (found, type(found)) == (expected, type(expected))


@settings(max_examples=100)
@given(st.lists(st.text("HIERAC =/'&1.e-\xe9\0", max_size=30).map("A       =".__add__) | st.text()))
def test_any_bytes_make_a_header(cards):
    raw = RawHeader(b"".join(card.encode()[:80].ljust(80) for card in cards))
    assert set(dict(raw)) == set(raw)
    assert raw.to_astropy().tostring().isascii()


def test_cards_that_are_malformed_or_in_odd_forms(tmp_path):
    path = write_cube(tmp_path / "a.fits", numbered_frames(10), {f"SPARE{i}": 0 for i in range(6)})
    cards = [
        b"OBSERVER= 'Andr\xe9'",
        b"TEMP    = 12.3.4 degrees",
        b"NOTE    = 'no end",
        b"b@d key = \x00\x01",
        b"exptime = 1.5D-2",
        b"HIERARCH modseq='0a, 0B,+1a,+1b,-1a,-1b,2+1,2+2,2-a,2-b'",
    ]
    content = path.read_bytes()
    place = content.index(b"SPARE0")
    path.write_bytes(
        content[:place] + b"".join(c.ljust(80) for c in cards) + content[place + 480 :]
    )
    recording = open_recording(path)
    assert (recording.cycle, recording.notes) == (PAPER, ())
    assert (recording.header["OBSERVER"], recording.header["EXPTIME"]) == ("Andr?", 0.015)
    fits.PrimaryHDU(header=recording.header).writeto(io.BytesIO())


@pytest.mark.parametrize("shape", [(1, 10, 3, 4), (10, 1, 3, 4), (10, 3, 4, 1), (1, 1, 10, 3, 4)])
@pytest.mark.parametrize("compression", [None, "rice", "tiles"])
def test_axes_of_length_one(tmp_path, shape, compression):
    frames = numbered_frames(10)
    path = write_cube(tmp_path / "a.fits", frames.reshape(shape), compression=compression)
    np.testing.assert_array_equal(ours(path, 2, 9), frames[2:9])


def test_three_long_axes_are_ambiguous(tmp_path):
    write_cube(tmp_path / "a.fits", np.zeros((2, 2, 10, 3, 4)), TAGS)
    with pytest.raises(InputError, match="which axis is time"):
        open_recording(tmp_path)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["u1", "i2", "i4"])
def test_scale_and_blank(tmp_path, dtype, kind):
    stored = numbered_frames(10, dtype=dtype)
    hdu = kind(stored, fits.Header(TAGS))
    hdu.header.update(SPARE1=0, SPARE2=0, BLANK=17)
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(), hdu]).writeto(tmp_path / "a.fits")
    content = (tmp_path / "a.fits").read_bytes()
    content = content.replace(b"SPARE1", b"BSCALE").replace(b"SPARE2 ", b"BZERO  ")
    (tmp_path / "a.fits").write_bytes(with_card(with_card(content, "BSCALE", 0.25), "BZERO", -3))
    expected = np.where(stored == 17, np.nan, stored / 4 - 3)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits", 2), expected)
    np.testing.assert_array_equal(read_sets(open_recording(tmp_path))[1][0], expected)


def test_unsigned_64_bit_counts_keep_their_low_bits(tmp_path):
    frames = numbered_frames(10, dtype="u8")
    write_cube(tmp_path / "a.fits", frames, TAGS)
    np.testing.assert_array_equal(read_sets(open_recording(tmp_path))[1][0], frames)


@settings(max_examples=60, phases=[Phase.generate])
@given(
    seed=st.integers(0, 99),
    dtype=st.sampled_from(["u1", "i2", "u2", "i4", "f4", "f8"]),
    algorithm=st.sampled_from(["RICE_1"] * 4 + ["GZIP_1", "GZIP_2", "NOCOMPRESS"]),
    tile=st.sampled_from([None, (2, 5, 70), (1, 2, 70), (3, 2, 33), (7, 5, 70), (7, 1, 3)]),
    dither=st.sampled_from([-1, 1, 2]),
    first=st.integers(0, 5),
)
def test_tiles_equal_astropys(tmp_path_factory, seed, dtype, algorithm, tile, dither, first):
    rng = np.random.default_rng(seed)
    # Rows that are flat, quiet, spiky and noisy use every kind of Rice block.
    data = rng.normal(size=(7, 5, 70)) * 10.0 ** rng.integers(-2, 10, (7, 5, 1))
    data += 1e4 * (rng.random(data.shape) < 0.01)
    data = data.astype("i8").astype(dtype)
    if dtype[0] == "f":
        data[3, 2, 5] = np.nan
    options = {"tile_shape": tile, "quantize_method": dither, "dither_seed": 9990}
    path = tmp_path_factory.mktemp("tiles") / "a.fits"
    fits.CompImageHDU(data, compression_type=algorithm, **options).writeto(path)
    np.testing.assert_array_equal(ours(path, first, 6), fits.getdata(path)[first:6])


@pytest.mark.parametrize("dither", [-1, 1, 2])
@pytest.mark.parametrize(("dtype", "tile"), [("f4", None), ("f8", (1, 100, 120))])
def test_quantized_tiles_equal_astropys(tmp_path, dtype, tile, dither):
    data = np.random.default_rng(0).normal(size=(3, 100, 120)).astype(dtype)
    data[2, 5, :2] = np.nan, 0
    options = {"tile_shape": tile, "quantize_method": dither, "dither_seed": 9999}
    fits.CompImageHDU(data, **options).writeto(tmp_path / "a.fits")
    np.testing.assert_array_equal(
        ours(tmp_path / "a.fits", 1), fits.getdata(tmp_path / "a.fits")[1:]
    )


@pytest.mark.parametrize("algorithm", ["HCOMPRESS_1", "PLIO_1"])
def test_rare_compressions(tmp_path, algorithm):
    frames = numbered_frames(3, (16, 16), "i2")
    fits.CompImageHDU(frames, compression_type=algorithm).writeto(tmp_path / "a.fits")
    np.testing.assert_array_equal(ours(tmp_path / "a.fits", 1), frames[1:])


def test_rice_under_a_plain_name_has_a_plain_header(tmp_path):
    frames = numbered_frames(10)
    path = write_cube(tmp_path / "a.fits", frames, TAGS | {"ZD": 30.0}, compression="rice")
    recording = open_recording(path.rename(tmp_path / "a.fits"))
    header = recording.header
    assert [header[key] for key in ("BITPIX", "NAXIS1", "NAXIS3", "ZD")] == [16, 4, 10, 30]
    assert not {"ZIMAGE", "TFORM1", "ZNAXIS1"} & set(header)
    np.testing.assert_array_equal(read_sets(recording)[1][0], frames)


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("NAXIS3", 10**12, "claims 1000000000000 frames"),
        ("NAXIS1", 10**6, "claims 10 frames of 1000000 x 3 pixels, but the file holds 0"),
        ("NAXIS1", 10**9, "above the limit"),
        ("NAXIS2", -3, "NAXIS2 = -3 is not valid"),
        ("NAXIS", 10**9, "NAXIS4 is missing"),
        ("BITPIX", 12, "BITPIX = 12"),
        ("BSCALE", 0, "BSCALE = 0 is not valid"),
    ],
)
def test_false_claims_are_refused_in_little_memory(tmp_path, pack, name, value, message):
    path = write_cube(tmp_path / "a.fits", numbered_frames(10), TAGS)
    path.write_bytes(pack(with_card(path.read_bytes(), name, value)))
    with under(4), pytest.raises(InputError, match=message):
        open_recording(path)


def test_a_header_without_end(tmp_path):
    (tmp_path / "a.fits").write_bytes(b"SIMPLE  =".ljust(100 * limits.MAX_HEADER_CARDS))
    with under(10), pytest.raises(InputError, match="no END within the limit"):
        open_recording(tmp_path)


def test_gzip_that_expands_past_its_header(tmp_path):
    path = write_cube(tmp_path / "a.fits", numbered_frames(10), TAGS)
    path.write_bytes(gzip.compress(path.read_bytes()) + gzip.compress(bytes(1 << 20)) * 10_000)
    with under(8), pytest.raises(InputError, match="expands far past"):
        open_recording(path)


def test_a_tile_that_expands_past_its_header(tmp_path):
    noise = np.random.default_rng(0).integers(0, 2**31, (10, 100, 100), "i4")
    path = write_cube(tmp_path / "a.fits", noise, TAGS, compression="tiles")
    content = path.read_bytes()
    begin = content.index(b"\x1f\x8b\x08")
    large = zlib.compress(bytes(30 << 20), wbits=31)
    path.write_bytes(content[:begin] + large + content[begin + len(large) :])
    with under(8), pytest.raises(InputError, match="a tile expands past"):
        read_sets(open_recording(path))


@pytest.mark.parametrize("compression", [None, "rice", "tiles"])
def test_damage_gives_a_result_or_a_clear_error(tmp_path, compression):
    (path,) = write_recording(tmp_path, numbered_frames(20), "table", compression=compression)
    refused = sum(not survives(path, content) for content in damaged(path.read_bytes(), 150))
    assert 15 < refused < 135


def damaged(content, n, seed=0):
    rng = np.random.default_rng(seed)
    used = np.flatnonzero(~np.isin(np.frombuffer(content, "u1"), (0, 32)))
    names = [content[i : i + 8] for i in range(0, len(content), 80) if content[i + 8] == ord("=")]
    values = ["0", "1", "-1", "7", "2.5", "1E400", "T", "'x'", "'1PE'", "", str(2**31), str(2**70)]
    for _ in range(n):
        changed = bytearray(content)
        if (how := rng.integers(5)) == 0:
            del changed[rng.integers(len(content)) :]
        elif how < 3:
            name = names[rng.integers(len(names))].decode("latin-1")
            with suppress(ValueError):
                changed = with_card(content, name, rng.choice(values), last=how == 1)
        else:
            for place in rng.choice(used, 2):
                changed[place] = rng.integers(256)
        yield gzip.compress(changed, 1) if rng.random() < 0.2 else changed


def survives(path, content):
    path.write_bytes(content)
    try:
        recording = open_recording(path)
        assert sum(len(batch) for batch in recording.batches()) == recording.n_sets
        assert recording.header["NAXIS"] >= 2
        recording.set_times()
    except InputError as error:
        assert path.name in str(error)
        return False
    return True
