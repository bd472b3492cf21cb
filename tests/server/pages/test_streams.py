import pytest

from imaginator.server.pages.streams import Sample, plot_bytes, plot_seconds


@pytest.mark.parametrize("plot_of", [plot_bytes, plot_seconds])
@pytest.mark.parametrize("most", [0, 0.3, 1, 999, 1000, 7201, 123_456_789])
def test_points_lie_in_proportion_between_zero_and_the_top_line(plot_of, most):
    plot = plot_of([Sample(value, 0, "", "") for value in (0, most / 2, most)])
    zero, half, whole = (point.y for point in plot.points)
    assert plot.ticks[-1][1] <= whole <= zero == plot.ticks[0][1]
    assert half == pytest.approx((zero + whole) / 2, abs=0.11)
    if most > 100:
        assert whole <= plot.ticks[1][1]
