"""One statement of the paper, beside what we measure."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Claim:
    """A row of the comparison.

    Attributes
    ----------
    quantity : str
        What is measured.
    paper : str
        What the paper says of it.
    ours : float
        What we measure.
    low, high : float
        The values that we take as agreeing with the paper.
    cause : str
        Why we differ, where that is known and expected.
    """

    quantity: str
    paper: str
    ours: float
    low: float = -math.inf
    high: float = math.inf
    cause: str = ""

    @property
    def verdict(self) -> str:
        """``agrees``, ``differs`` (for a known cause) or ``unexplained``."""
        if self.low <= self.ours <= self.high:
            return "agrees"
        return "differs" if self.cause else "unexplained"

    @property
    def accepted(self) -> str:
        """The range that agrees, in words."""
        if math.isinf(self.low):
            return f"below {self.high:.3g}"
        if math.isinf(self.high):
            return f"above {self.low:.3g}"
        return f"{self.low:.3g} to {self.high:.3g}"


def about(quantity: str, paper: float, ours: float, margin: float, cause: str = "") -> Claim:
    """Return a claim that a value lies within `margin` of the paper's."""
    return Claim(quantity, f"{paper:g}", ours, paper - margin, paper + margin, cause)
