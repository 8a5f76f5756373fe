"""What tifffile and Pillow do in a child process. Each task returns pixels, and a letter for each of their axes."""

import logging
import math
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageSequence

Image.MAX_IMAGE_PIXELS = None  # the caller's limit applies instead
_INVERTED_GREYS = np.repeat(np.arange(255, -1, -1), 3).tolist()  # ImageJ's palette for masks: 0 is white


class _Refusal(logging.Handler):
    """tifffile only logs that a stack is cut off, and returns the slices before the cut."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.complaints: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.complaints.append(record.getMessage().rpartition("> ")[2])


def read_tiff(path: str, most: int) -> tuple[Any, str]:
    logging.getLogger("tifffile").addHandler(refusal := _Refusal())
    with tifffile.TiffFile(path) as file:
        series = file.series
        _check_size(sum(part.size for part in series), most)
        if len(series) == 1:
            pixels, axes = series[0].asarray(), series[0].axes
            if file.is_shaped and axes == "SYX":  # tifffile stores an array of 3 or 4 slices as the planes of colours
                axes = "ZYX"
            elif "S" in axes and tifffile.EXTRASAMPLE.UNSPECIFIED in series[0].keyframe.extrasamples:  # not opacity
                pixels, axes = np.moveaxis(pixels, axes.index("S"), 0), "C" + axes.replace("S", "")
        elif len({(part.shape, part.axes) for part in series}) == 1:  # a stack that was written slice by slice
            pixels, axes = np.stack([part.asarray() for part in series]), "Z" + series[0].axes
        else:
            raise ValueError(f"it holds {len(series)} images, and not of one size")
    if refusal.complaints:
        raise ValueError(refusal.complaints[0])
    return pixels, axes


def read_png(path: str, most: int) -> tuple[Any, str]:
    """The frames of an animated image are slices."""
    with Image.open(path, formats=["PNG"]) as image:
        _check_size(math.prod(image.size) * getattr(image, "n_frames", 1), most)
        by_colour = _ground_is_not_zero(image)
        frames = (frame.convert("RGBA") if by_colour else frame for frame in ImageSequence.Iterator(image))
        pixels = np.stack([np.asarray(frame) for frame in frames])
    return pixels, "ZYXS"[: pixels.ndim]


def read_png_intensities(path: str, most: int) -> tuple[Any, str]:
    """A palette gives its colours, and colours keep their 16 bits, of which Pillow would drop half."""
    with Image.open(path, formats=["PNG"]) as image:
        if getattr(image, "n_frames", 1) > 1 or image.mode == "1":
            return read_png(path, most)
        _check_size(math.prod(image.size), most)
    with open(path, "rb") as file:
        pixels = imagecodecs.png_decode(file.read())
    return pixels, "YXS"[: pixels.ndim]


def _ground_is_not_zero(image: Image.Image) -> bool:
    """Whether what is transparent, or else black, is stored as another value than 0. Programs order palettes freely."""
    if image.mode not in ("P", "L", "RGB"):
        return False
    if image.mode == "P" and image.getpalette() == _INVERTED_GREYS:
        return False
    if image.mode != "P" and "transparency" not in image.info:
        return False
    colours = np.asarray(image.convert("RGBA"))
    transparent = colours[..., 3] == 0
    ground = transparent if transparent.any() else ~colours[..., :3].any(axis=-1)
    return bool(np.asarray(image)[ground].any())


def _check_size(count: int, most: int) -> None:
    if count > most:
        raise OverflowError((count, most, "pixels"))
