import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftl.core.errors import VolumeError
from ftl.core.units import format_size, is_shown_as, parse_share, parse_size


@pytest.mark.parametrize(
    ("text", "size_bytes"),
    [("4096", 4096), ("10G", 10 << 30), ("1.5m", 3 << 19), ("2 TiB", 2 << 40), ("64KB", 65536)],
)
def test_sizes_are_powers_of_1024(text, size_bytes):
    assert parse_size(text) == size_bytes


@pytest.mark.parametrize(
    "text",
    ["", "G", "-1G", "1e9", "1.5", "10X", "1,500M", "1,00,000", "1.000.000", "+1G", ".", "\u0661G"],
)
def test_what_is_no_size_is_named(text):
    with pytest.raises(VolumeError, match=re.escape(repr(text))):
        parse_size(text)


@pytest.mark.parametrize(
    ("text", "size_bytes"),
    [
        ("1.2G", 314573 * 4096),
        ("1.953 GiB", 511968 * 4096),
        ("1,5G", 3 << 29),
        (".5G", 1 << 29),
        ("10Gi", 10 << 30),
        ("10\N{NO-BREAK SPACE}GB\r", 10 << 30),
        ("262,144", 1 << 18),
        ("2,097,152 bytes", 2 << 20),
    ],
)
def test_sizes_as_people_and_programs_write_them(text, size_bytes):
    assert parse_size(text) == size_bytes


@given(st.integers(512, 1 << 35))
def test_every_size_that_is_printed_can_be_typed(sectors):
    typed = parse_size(format_size(size_bytes := sectors * 512))
    assert typed % 512 == 0
    assert abs(typed - size_bytes) <= size_bytes / 2000 + 4096
    assert is_shown_as(size_bytes, typed) and not is_shown_as(size_bytes, typed + size_bytes // 500)


def test_shares_are_percentages_or_fractions():
    assert [parse_share(text) for text in ("20%", "0.2", "6.87%")] == [0.2, 0.2, 0.0687]
    assert [parse_share(text) for text in ("12,5 %", ".2", "0,2")] == [0.125, 0.2, 0.2]
    with pytest.raises(VolumeError, match="20%"):
        parse_share("15")


def test_sizes_are_shown_in_their_largest_unit():
    assert [format_size(size) for size in (512, 1536, 10 << 30)] == ["512 B", "1.5 KiB", "10 GiB"]
