"""What the user has decided of a set-up, and what follows from the length of the records."""

from __future__ import annotations

from dataclasses import dataclass

from ..fit import Fit

#: Records of up to this many samples are used as they are.
LONGEST_UNBINNED = 48
#: The numbers of bins that a longer record may be averaged into.
FEW_BINS, MANY_BINS = 32, 64


@dataclass(frozen=True)
class Choices:
    """Each field is the option of that name. None leaves it to the data."""

    polarity: int | None = None
    saturation: float | None = None
    window: tuple[int, int] | None = None
    quiet: tuple[int, int] | None = None
    max_shift: int | None = None
    bins: int | None = None
    threshold: float = 5.0

    def is_binned(self, length: int) -> bool:
        return length > LONGEST_UNBINNED or bool(self.window or self.bins or self.max_shift)

    def most_bins(self, length: int) -> int:
        """Return the most bins that records of this length may be averaged into."""
        if self.bins:
            return self.bins
        size = self.window[1] - self.window[0] if self.window else length
        return MANY_BINS if size >= 4 * MANY_BINS else min(FEW_BINS, size)

    def fit(self, length: int) -> Fit:
        """Return what is fitted unless ``--fit`` says otherwise.

        A long record has samples to spare for the pedestal. In a short one it costs resolution.
        """
        fit = Fit(time=True, pedestal=self.is_binned(length))
        return fit if length > fit.count + 1 else Fit()
