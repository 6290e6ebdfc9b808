import io
import struct
import zlib

import numpy as np
import pillow_heif
import pytest
from PIL import Image

from pipeline.sources.images.decode import BadImage, Picture, decode_image
from tests.sources.files import RED_FOR_BLUE, SRGB, encoded, photo, picture

pillow_heif.register_heif_opener()
UPRIGHT = picture(3, (64, 48))
# How a camera stores the upright picture under each orientation, from the EXIF standard.
STORED = {
    1: lambda a: a,
    2: lambda a: a[:, ::-1],
    3: lambda a: a[::-1, ::-1],
    4: lambda a: a[::-1],
    5: lambda a: a.swapaxes(0, 1),
    6: lambda a: np.rot90(a),
    7: lambda a: a[::-1, ::-1].swapaxes(0, 1),
    8: lambda a: np.rot90(a, -1),
}


def distance(image, other):
    assert (image.mode, image.size) == ("RGB", other.size)
    return np.abs(np.asarray(image, int) - np.asarray(other.convert("RGB"), int)).mean()


def chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def tagged(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return exif


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "HEIF"])
def test_formats(format):
    assert distance(decode_image(encoded(UPRIGHT, format)), UPRIGHT) < 4


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF", "HEIF"])
@pytest.mark.parametrize("orientation", STORED)
def test_every_orientation_comes_out_upright(format, orientation):
    stored = Image.fromarray(STORED[orientation](np.asarray(UPRIGHT)))
    data = encoded(stored, format, exif=tagged(orientation).tobytes())
    assert Picture(data).size == UPRIGHT.size
    assert distance(decode_image(data), UPRIGHT) < 4
    assert distance(decode_image(data, 24), UPRIGHT.resize((32, 24))) < 4


def test_orientation_after_a_pngs_pixels():
    data = encoded(UPRIGHT.transpose(Image.Transpose.ROTATE_90), "PNG")
    data = data[:-12] + chunk(b"eXIf", tagged(6).tobytes()[6:]) + data[-12:]
    assert distance(decode_image(data), UPRIGHT) == 0


@pytest.mark.parametrize("exif", [b"Exif\0\0garbage", b"Exif\0\0II*\0\xff\xff\xff\x7f", tagged(9)])
def test_a_bad_exif_block_is_ignored(exif):
    assert distance(decode_image(encoded(UPRIGHT, exif=exif)), UPRIGHT) < 4


@pytest.mark.parametrize(
    ("format", "dtype", "white"),
    [("PNG", "<u2", 65535), ("TIFF", "<u2", 65535), ("TIFF", ">u2", 65535), ("TIFF", "f4", 1)],
)
def test_deep_grey_is_scaled(format, dtype, white):
    grey = UPRIGHT.convert("L")
    deep = Image.fromarray((np.asarray(grey) / 255 * white).astype(dtype))
    assert distance(decode_image(encoded(deep, format)), grey) < 0.1


@pytest.mark.parametrize(
    ("mode", "format"),
    [("L", "JPEG"), ("1", "PNG"), ("P", "PNG"), ("CMYK", "JPEG"), ("CMYK", "TIFF")],
)
def test_modes_keep_their_colours(mode, format):
    image = UPRIGHT.convert(mode)
    assert distance(decode_image(encoded(image, format)), image) < 3


@pytest.mark.parametrize(
    ("mode", "colour", "format", "options"),
    [("RGBA", (0, 0, 0, 0), format, {}) for format in ("PNG", "WEBP", "TIFF", "AVIF", "HEIF")]
    + [(mode, 0, "PNG", {"transparency": 0}) for mode in ("P", "L", "I;16", "1")]
    + [("RGB", 0, "PNG", {"transparency": (0, 0, 0)}), ("P", 0, "GIF", {"transparency": 0})]
    + [("LA", (0, 0), "PNG", {})],
)
@pytest.mark.parametrize("side", [None, 16])
def test_transparency_is_white(mode, colour, format, options, side):
    data = encoded(Image.new(mode, (32, 32), colour), format, **options)
    assert np.asarray(decode_image(data, side)).min() >= 253


def test_a_colour_profile_is_applied():
    srgb, swapped = SRGB, RED_FOR_BLUE
    red, blue = (Image.new("RGB", (16, 16), name) for name in ("red", "blue"))
    assert distance(decode_image(encoded(red, "PNG", icc_profile=swapped)), blue) < 2
    assert distance(decode_image(encoded(red, "PNG", icc_profile=b"damaged")), red) == 0
    assert distance(decode_image(Picture(encoded(red, icc_profile=swapped)).plain_jpeg()), blue) < 2
    assert Picture(encoded(red, icc_profile=srgb)).plain_jpeg() == encoded(red)


def test_a_huge_image_is_refused_on_its_header_alone():
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 50_000, 40_000, 8, 2, 0, 0, 0))
    with pytest.raises(BadImage) as caught:
        Picture(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", b""))
    assert (caught.value.verdict, caught.value.size) == ("too_large", (50_000, 40_000))


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "GIF", "TIFF", "AVIF", "HEIF"])
def test_damage_is_a_verdict_and_never_a_crash(format):
    data, rng = encoded(UPRIGHT, format), np.random.default_rng(0)
    assert (
        pytest.raises(BadImage, decode_image, data[: len(data) // 2]).value.verdict == "unreadable"
    )
    for _ in range(30):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] = rng.integers(256)
        try:
            assert decode_image(bytes(damaged), 16, max_pixels=10**6).mode == "RGB"
        except BadImage as error:
            assert error.verdict in ("unreadable", "too_large")


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"keep_rgb": True}])
def test_a_jpeg_kept_as_it_is_has_the_same_pixels_and_no_metadata(options):
    data = encoded(UPRIGHT, exif=tagged(1), comment="my home address", **options)
    plain = Picture(data).plain_jpeg()
    assert b"address" not in plain and b"Exif" not in plain
    assert distance(Image.open(io.BytesIO(plain)), decode_image(data)) == 0
    assert Picture(data[:-30]).plain_jpeg() is None
    assert Picture(encoded(UPRIGHT, exif=tagged(3))).plain_jpeg() is None


@pytest.mark.parametrize("options", [{}, {"restart_marker_blocks": 2}, {"progressive": True}])
def test_a_jpeg_is_kept_as_it_is_only_if_it_decodes(options):
    data, rng, kept = encoded(UPRIGHT, **options), np.random.default_rng(0), 0
    for _ in range(400):
        damaged = bytearray(data)
        for position in rng.integers(len(data), size=2):
            damaged[position] = rng.choice([0xFF, rng.integers(256)])
        try:
            plain = Picture(bytes(damaged), 10**6).plain_jpeg()
        except BadImage:
            continue
        if plain:
            decode_image(plain)
            kept += 1
    assert 40 < kept < 360


def test_copies_share_a_digest_whatever_their_metadata():
    def digest(data):
        return Picture(data).digest()

    assert digest(encoded(UPRIGHT)) == digest(encoded(UPRIGHT, comment="x")) != digest(photo(4))
    assert digest(encoded(UPRIGHT, "PNG")) == digest(encoded(UPRIGHT, "BMP"))
