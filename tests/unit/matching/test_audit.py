from allocator import Pool
from allocator.analysis.checking.channels import ChannelAudit
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any


def notes(channels, records=(), resources=()):
    channels = {name: [{"cost": 1} | row for row in rows] for name, rows in channels.items()}
    pool = Pool("p", dict(resources), channels=channels)
    audit = ChannelAudit(pool)
    for decoded in decode_any(records, Decoder.for_pools({"p": pool})):
        for block in decoded.blocks:
            audit.add(block)
    return audit.causes() + audit.untaken() + audit.notes()


def test_the_table_alone_shows_dead_rows_and_a_floor_that_nothing_serves():
    road = [{"if kg": "<=2"}, {"if kg": ">2 <=30"}, {"if kg": ">1 <5"}, {"if kg": ">40 <35"}, {"if hour": "24"}, {}]
    covered, empty, late, floor = notes({"road": road}, resources={"air": {"floor": 5}})
    assert 'row 3 of "road" can never match' in covered and "rows 1, 2 above take all" in covered
    assert 'row 4 of "road" can never match: no value' in empty and "row 5 " in late
    assert 'the floor of "air"' in floor


def test_a_log_shows_a_misnamed_attribute_a_mistyped_value_and_the_requests_that_no_channel_takes():
    channels = {"road": [{"if zone": "west"}, {"if zone": "Eats"}], "air": [{"if weight": "<2"}]}
    records = [{"id": n, "attributes": {"zone": zone, "weights": 1}} for n, zone in enumerate(["west", "East", "East"])]
    mistyped, lacking, untaken = notes(channels, records)
    assert 'name "Eats" for "zone", which no request' in mistyped
    assert '"weight", which no request in the log has. Is it "weights"?' in lacking
    assert "2 of 3 requests. The first is record:2 (zone East, weights 1)" in untaken


def test_rows_that_no_request_is_offered_are_named_unless_a_plain_mistake_explains_them():
    records = [{"id": 1, "attributes": {"zone": "west", "kg": 5}}]
    channels = {"road": [{"if zone": "west"}, {"if zone": "Eats"}], "air": [{"if kg": "<2"}]}
    assert 'offered row 1 of "air", row 2 of "road".' in notes(channels, records)[-1]
    assert not any("offered" in note for note in notes({"road": [{"if zone": "West"}]}, records))


def test_a_sound_table_has_no_notes_and_events_are_followed():
    event = {"id": "t", "channels": {"air": [{"if zone": 2}]}}
    records = [{"id": 1, "attributes": {"zone": 1}}, event, {"id": 2, "attributes": {"zone": 2}}]
    assert notes({"road": [{"if zone": 1}]}, records) == []


def test_a_range_or_a_list_that_was_read_as_one_text_gets_its_remedy():
    records = [{"id": 1, "attributes": {"zone": 3, "country": "US"}}]
    ranged, listed, *_ = notes({"road": [{"if zone": "2-4"}], "air": [{"if country": "US, CA"}]}, records)
    assert ranged.endswith("write >=2 <=4.") and listed.endswith("Join several values by |.")


def test_a_line_item_with_no_contract_and_a_column_of_carriers_are_pointed_out():
    records = [{"id": 1, "attributes": {"Carrier": "road"}}]
    idle, actual = notes({"road": [{}], "shoe": [{"cost": 0}]}, records, {"shoes": {}})
    assert idle.endswith('Did you mean "shoes"?') and 'If "Carrier" is the channel' in actual
