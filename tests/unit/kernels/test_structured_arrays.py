import numpy as np

from allocator.kernels.structured_arrays import field_names, zeros_of
from allocator.state.packing import column_parts, load_columns


class Base:
    paused: bool


class Line(Base):
    used: float
    seen: int


def test_a_class_gives_aligned_fields_of_its_types_with_inherited_ones_last():
    assert field_names(Line) == ("used", "seen", "paused")
    assert zeros_of(Line, 2).dtype.descr == [("used", "<f8"), ("seen", "<i8"), ("paused", "|b1"), ("", "|V7")]


def test_setting_an_elements_attribute_changes_the_array():
    lines = zeros_of(Line, 2)
    lines[1].used += 2.5
    assert lines["used"].tolist() == [0, 2.5]


def test_a_renamed_field_is_stored_and_loaded_under_its_stored_name():
    lines, loaded = zeros_of(Line, 2), zeros_of(Line, 2)
    lines["used"] = 1, 2
    parts = column_parts(lines, {"used": "spent"})
    assert list(parts) == ["spent", "seen", "paused"]
    load_columns(loaded, parts, {"used": "spent"})
    assert np.array_equal(loaded, lines)
