import numpy as np
from hybridloop.common.pages import Page, Panels


def test_a_long_line_is_thinned_but_keeps_its_spikes_gaps_and_ends():
    y = np.zeros(100_003)
    y[[1234, 56_789, 70_001]] = 9, -7, np.nan
    panels = Panels(["y"])
    panels.line(0, "y", np.arange(len(y)), y)
    (drawn,) = panels.figure.data
    assert len(drawn.x) < 5000 and {0, 1234, 56_789, 70_001, 100_002} <= set(drawn.x)
    np.testing.assert_array_equal(drawn.y, y[drawn.x])


def test_a_table_writes_thousands_out():
    page = Page("gains")
    page.table(["gain"], [[18_304.9], [0.123456], [float("nan")]])
    assert "<td>18300</td></tr><tr><td>0.1235</td></tr><tr><td>nan</td>" in page.html()


def test_a_band_does_not_bridge_a_gap():
    panels = Panels(["y"])
    panels.band(0, "band", range(5), [0, 1, np.nan, 3, 4], [5, 6, np.nan, 8, 9])
    (drawn,) = panels.figure.data
    np.testing.assert_array_equal(drawn.y, [0, 1, 6, 5, np.nan, 3, 4, 9, 8, np.nan])
