import pytest

from calib.report.wording import number, percent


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
