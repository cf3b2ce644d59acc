"""Compare each new sample with what the earlier ones predicted, to notice when a resource's supply falls or stops."""

import msgspec
import numpy as np

from allocator.forecast.weekly_sample import Draw, TimedRequests
from allocator.kernels.compilation import Flags, Floats

MEMORY_HOURS = 48.0  # Evidence fades over this time. Shorter follows a change sooner, but sees fewer changes.
DEVIATIONS = 3.0  # Only a difference beyond this many standard deviations counts.
SILENCE = 12.0  # A resource is cut off once this many expected offers in a row have failed to come.
UNLIKE = 0.2  # Traffic is unlike the history if this share of its offers is misplaced, beyond chance.


class SupplyCheck(msgspec.Struct):
    """Counts of offers for each resource. The first two fade, and cover only hours of the week that had a sample."""

    observed: Floats
    expected: Floats
    missing: Floats  # This many were expected since the last one came.
    checked_at: float = -np.inf

    def add(self, new: TimedRequests, predicted: Draw, listed_from: Floats, listed: Flags) -> None:
        """Count the offers of new requests, and of those drawn for the same times from the earlier sample.

        A sampled request counts for a resource from the hour `listed_from`, and only while that may be `listed`.
        """
        now, hours, counts = float(new.hours.max()), predicted.requests.hours, []
        fading, self.checked_at = 1 / (1 + max(now - self.checked_at, 0) / MEMORY_HOURS), now
        same_hour = hours // 1 % 24 == new.hours // 1 % 24
        for options, among in ((new.options, np.ones_like(same_hour)), (predicted.requests.options, same_hour)):
            request = options.request_of_use()
            comparable = predicted.same_weekday[request] & (hours[request] >= listed_from[options.resource])
            counts += [
                listed * np.bincount(options.resource, each, len(listed)) for each in (comparable, among[request])
            ]
        kept = ~(self.cut_off & (counts[1] > 0))  # An outage that is over says nothing of the supply to come.
        self.observed, self.expected = kept * (fading * np.array([self.observed, self.expected]) + counts[::2])
        self.missing = np.where((counts[1] > 0) | ~listed, 0.0, self.missing + counts[3])

    @property
    def factor(self) -> Floats:
        """Return the share of each resource's sampled supply that can still be counted on."""
        return 1 - np.maximum(-self._surprise, 0) / (self.expected + 1)

    @property
    def cut_off(self) -> Flags:
        return self.missing >= SILENCE

    @property
    def unlike(self) -> bool:
        """Return whether the traffic as a whole is not the one that was sampled."""
        misplaced = (np.abs(self._surprise) - UNLIKE * self.expected) * ~self.cut_off
        return bool(np.cumsum(misplaced)[-1:].sum() > 0)

    @property
    def _surprise(self) -> Floats:
        difference, chance = self.observed - self.expected, DEVIATIONS * np.sqrt(self.observed + self.expected)
        return difference - np.clip(difference, -chance, chance)
