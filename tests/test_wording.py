"""How a summary writes shares and lists of components."""

import pytest

from xsbss._fit import trust


@pytest.mark.parametrize(
    ("share", "text"),
    [
        (0.0009, "<0.1%"),
        (0.001, "0.1%"),
        (0.094, "9.4%"),
        (0.096, "10%"),
        (0.456, "46%"),
    ],
)
def test_a_share_has_a_decimal_only_if_it_rounds_to_under_ten_percent(share, text):
    assert trust.percent(share) == text


@pytest.mark.parametrize(
    ("places", "text"),
    [
        ([2], "component 3"),
        ([0, 1], "components 1 and 2"),
        ([0, 1, 2], "components 1 to 3"),
        ([0, 2, 3, 5, 6, 7], "components 1, 3, 4 and 6 to 8"),
    ],
)
def test_three_or_more_components_in_a_row_are_a_range(places, text):
    assert trust.components(places) == text
