"""Make seeded requests and their tables, and turn blocks back into plain values."""

import json
import random
from datetime import UTC, datetime, timedelta

from allocator.requests.decoding import Decoder
from allocator.requests.times import NO_TIME

RESOURCES = ("café", "carrier b", "on_time")
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def decoder(zone=UTC):
    return Decoder({"parcels": zone}, RESOURCES)


def requests(count=40, seed=0):
    chance = random.Random(seed)
    return [
        {
            "id": str(1000 + number),
            "pool": "parcels",
            "time": (datetime(2026, 3, 8, tzinfo=UTC) + timedelta(minutes=37 * number)).isoformat(),
            "options": [
                {
                    "channel": channel,
                    "revenue": round(chance.uniform(-2000, 2000), 2),
                    "uses": {channel: 1.0, "on_time": chance.randrange(1, 1000) / 1000}
                    if chance.random() < 0.9
                    else {},
                }
                for channel in chance.sample(RESOURCES[:2], chance.choice([2, 2, 2, 1, 0]) if number else 2)
            ],
        }
        for number in range(count)
    ]


def _option_rows(records):
    for record in records:
        for option in record["options"] or [{"channel": None, "revenue": None, "uses": {}}]:
            head = {key: record[key] for key in ("id", "pool", "time")}
            yield head | {"channel": option["channel"], "revenue": option["revenue"]}, option["uses"]


def wide_rows(records):
    return [row | {name: uses.get(name) for name in RESOURCES} for row, uses in _option_rows(records)]


def long_rows(records):
    return [
        row | {"resource": name, "amount": amount}
        for row, uses in _option_rows(records)
        for name, amount in uses.items() or [(None, None)]
    ]


def records_in(*decoded):
    """Return what the blocks hold, in the form of `requests`."""
    found = []
    for block in (block for part in decoded for block in part.blocks):
        ids, times, channel, names = (getattr(block.requests, key) for key in ("ids", "time", "channel", "names"))
        first_option, revenue, first_use, resource, amount = (array.tolist() for array in block.requests.options)
        for row, time in enumerate(times.tolist()):
            options = [
                {
                    "channel": names[channel[option]],
                    "revenue": revenue[option],
                    "uses": {names[resource[use]]: amount[use] for use in range(*first_use[option : option + 2])},
                }
                for option in range(*first_option[row : row + 2])
            ]
            when = None if time == NO_TIME else (EPOCH + timedelta(microseconds=time)).isoformat()
            record = {"id": ids[row].decode(), "pool": block.pool, "time": when, "options": options}
            if block.requests.attributes is not None and (attributes := block.requests.attributes[row]):
                record["attributes"] = json.loads(attributes)
            found.append(record | ({"control": block.controls[row]} if row in block.controls else {}))
    return found
