import pytest

from calib.report.wording import interval, number, percent


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (999.96, "1,000"),
        (999_960, "1.00 million"),
        (-27_790_000, "\u221227.8 million"),
        (0.00123456, "0.00123"),
        (123_456, "123,000"),
        (-0.0, "0"),
    ],
)
def test_numbers_keep_three_figures(value, text):
    assert number(value) == text


def test_a_number_is_rounded_to_its_error():
    assert number(1234.567, error=0.3) == "1,234.6"
    assert number(1234.567, error=40) == "1,230"


def test_only_certainty_reads_as_all_or_nothing():
    shares = (0, 0.0004, 0.666, 0.996, 0.9999, 1)
    assert [percent(s) for s in shares] == ["0%", "0.040%", "67%", "99.6%", "over 99.9%", "100%"]


def test_an_interval_claims_no_more_than_its_draws_can():
    assert interval(35_812, 1_234, 98_765, error=9_000) == "36,000 (1,200 to 99,000)"
    assert interval(35_812, 12_345, 98_765, error=20) == "35,800 (12,300 to 98,800)"
    assert interval(1.634e6, 1.11e6, 2.2e6) == "1.63 (1.11 to 2.20) million"
