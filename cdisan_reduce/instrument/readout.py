"""How the detector was read, and so whether a calibration fits some frames."""

from dataclasses import dataclass

from ..io.cards import Cards, Header, exposure_time, number, value


@dataclass(frozen=True, slots=True)
class Readout:
    """What a header says about how its frames were read. What it does not say is None."""

    shape: tuple[int, ...]
    exposure: float | None
    camera: str | None
    gain: float | None

    @classmethod
    def of(cls, header: Header, shape: tuple[int, ...], cards: Cards) -> "Readout":
        """Read the header of frames of this shape."""
        camera, gain = str(value(header, cards.camera) or ""), number(header, "GAIN") or 0
        return cls(shape, exposure_time(header, cards), camera or None, gain if gain > 0 else None)

    @property
    def size(self) -> str:
        """The shape, for a message."""
        return f"{self.shape[1]} x {self.shape[0]}"

    def mismatch(self, frames: "Readout", kind: str) -> str | None:
        """Say why a calibration of this `kind`, read in this way, does not fit `frames`.

        The exposure time is not compared, because darks and PSFs of another can be of use.
        """
        if kind != "psf" and self.shape != frames.shape:
            return f"has shape {self.size} (x by y), but the frames have {frames.size}"
        for name in ("camera", "gain") if kind in ("dark", "psf") else ("camera",):
            own, wanted = getattr(self, name), getattr(frames, name)
            if own != wanted and None not in (own, wanted):
                return f"has {name} {own}, but the frames have {wanted}"
        return None
