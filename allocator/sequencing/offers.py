"""Offer requests the channels of their pool's table, after any options that they brought themselves."""

from collections.abc import Callable, Iterator
from datetime import tzinfo
from functools import partial

import numpy as np
from msgspec.structs import replace

from allocator.contracts.amendments import Contracts
from allocator.contracts.local_time import HOUR
from allocator.forecast.weekly_sample import TimedRequests
from allocator.kernels.compilation import Floats, Indices, Longs
from allocator.matching.matcher import Matcher, Matches
from allocator.requests.blocks import Block, Requests
from allocator.requests.dead_letters import BadRecord
from allocator.requests.options import Options, join_options, members, offsets
from allocator.requests.record import Amend
from allocator.requests.texts import Texts
from allocator.requests.times import NO_TIME
from allocator.requests.wall_clock import to_wall_clock

MOST_OPTIONS = 1 << 19  # A block is matched in parts of about so many options. More take more memory.
MOST_EXCESS = 16  # If requests suddenly match every channel, a part has at most so many times those options.
_NO_CHANNELS = BadRecord("bad_field", "options: missing; add this field, or give the pool a table of `channels`")


class Offers:
    """Match requests with the channels as the contracts have them now. A changed table is compiled when next needed."""

    def __init__(self, contracts: Contracts) -> None:
        self._contracts = contracts
        self._matcher: Matcher | None = None
        self._options_each = len(contracts.channels)  # The latest requests got about so many from the table.
        self._ahead: tuple[Requests, Matcher, Matches] | None = None

    @property
    def matcher(self) -> Matcher:
        if not (self._matcher and self._matcher.channels is self._contracts.channels):
            self._matcher = Matcher(self._contracts.channels, self._contracts.column)
        return self._matcher

    def parts(self, block: Block) -> Iterator[Block]:
        """Cut a block whose few bytes may stand for very many options. Match each part before asking for the next."""
        start, count = 0, len(block.requests)
        changes = (
            row + 1 for row, control in block.controls.items() if isinstance(control, Amend) and control.channels
        )
        for end in (*sorted(changes), count):  # A changed table may give far more options.
            while start < end:
                options_each = max(self._options_each, len(self._contracts.channels) // MOST_EXCESS)
                stop = min(start + MOST_OPTIONS // (options_each + 1) + 1, end)
                yield block if stop - start == count else block.take(np.arange(start, stop))
                start = stop

    def match_ahead(self, block: Block) -> Callable[[], None]:
        """Match a later block on any thread. The result, called just before that block's turn, spares matching it then.

        It counts only if the table is still the same.
        """
        matcher, requests, ahead = self._matcher, block.requests, None
        if matcher and not block.controls and len(requests) * self._options_each < MOST_OPTIONS:
            ahead = requests, matcher, self._matches(matcher, requests)
        return partial(setattr, self, "_ahead", ahead)

    def match(self, requests: Requests) -> tuple[Matches | None, dict[int, BadRecord]]:
        """Return the table's options, unless there can be none, and the fault of each request that is refused."""
        if not self._contracts.has_channels:
            unlisted = () if requests.unlisted is None else np.flatnonzero(requests.unlisted).tolist()
            return None, dict.fromkeys(unlisted, _NO_CHANNELS)
        if requests.attributes is None and requests.unlisted is None:
            return None, {}
        (of_requests, by_matcher, matches), self._ahead = self._ahead or (None, None, None), None
        if not (matches and of_requests is requests and by_matcher is self.matcher):
            matches = self._matches(self.matcher, requests)
        self._options_each = len(matches.channel) // len(requests)
        return matches, matches.faults

    def _matches(self, matcher: Matcher, requests: Requests) -> Matches:
        hours = local_hours(requests.time, self._contracts.pool.zone) if matcher.reads_time else None
        return matcher.match(attribute_objects(requests), hours)

    def hours_of(self, requests: Requests) -> Floats | None:
        return local_hours(requests.time, self._contracts.pool.zone) if self.matcher.reads_time else None

    def added(self, requests: Requests, matches: Matches, places: Longs) -> Requests:
        """Return resolved requests with the options at these `places` of the matches after their own."""
        options, channel, row = matches[:3]
        if len(places) < options.requests:
            first_listed, listed = members(options.first_option, places)
            options, channel, row = options.gathered(first_listed, listed), channel[listed], row[listed]
        if not len(requests.channel):
            return replace(requests, options=options, channel=channel, names=self.matcher.names, row=row)
        options, order = _side_by_side(requests.options, options)
        channel = np.append(requests.channel, channel + len(requests.names))[order]
        row = np.append(np.zeros_like(requests.channel), row)[order]
        return replace(requests, options=options, channel=channel, names=requests.names + self.matcher.names, row=row)

    def for_sample(self, requests: Requests) -> TimedRequests:
        """Return what the planner keeps of requests. With channels, that is enough to match them again."""
        hours = np.empty(0)  # The caller gives each its time.
        if not self._contracts.has_channels:
            return TimedRequests(requests.options, hours)
        first = requests.options.first_option
        brought = np.diff(first if requests.row is None else offsets(requests.row == 0)[first])
        return TimedRequests(requests.options, hours, attribute_objects(requests), brought)

    def matched_again(self, sample: TimedRequests) -> TimedRequests:
        """Return sampled requests with the options that the table gives them now."""
        options, hours, attributes, brought = sample
        if attributes is None or brought is None:
            return sample
        matched = self.matcher.match(attributes, hours).options
        if brought.any():
            first = offsets(brought)
            own = np.repeat(options.first_option[:-1] - first[:-1], brought) + np.arange(first[-1])
            matched = _side_by_side(options.gathered(first, own), matched)[0]
        return sample._replace(options=matched)


def attribute_objects(requests: Requests) -> Texts:
    """Return each request's JSON object. One with no options and no attributes meets the rows that ask nothing."""
    attributes = requests.attributes or Texts.empty(len(requests))
    if requests.unlisted is None or not (bare := requests.unlisted & (attributes.start == attributes.stop)).any():
        return attributes
    return attributes.followed_by(Texts.of([b"{}"])).take(np.where(bare, len(bare), np.arange(len(bare))))


def local_hours(times: Longs, zone: tzinfo) -> Floats:
    """Return the whole hours since 1970 by the local clock, or NaN where there is no time."""
    known = times != NO_TIME
    return np.where(known, to_wall_clock(np.where(known, times, 0), zone) // HOUR, np.nan)


def _side_by_side(first: Options, second: Options) -> tuple[Options, Longs]:
    """Give each request its options of both. Also return each one's place among those of `first` and then `second`."""
    owners = [np.repeat(np.arange(each.requests), np.diff(each.first_option)) for each in (first, second)]
    order = np.argsort(np.concatenate(owners), kind="stable")
    first_listed: Indices = first.first_option + second.first_option
    return join_options([first, second]).gathered(first_listed, order), order
