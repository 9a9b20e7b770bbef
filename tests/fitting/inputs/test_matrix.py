import pytest

from raftlab_fitting.inputs.matrix import read_delay_matrix
from raftlab_records.errors import InputError

MATRIX = [[0, 1.5, 2], [3, 0, 4], [5, 6, 0]]


@pytest.fixture
def read(tmp_path):
    def read(text, unit=None):
        (tmp_path / "delays.csv").write_text(text)
        return read_delay_matrix(tmp_path / "delays.csv", unit)

    return read


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("0,1.5,2\n3,0,4\n5,6,0\n", "ms"),
        ("0 1.5 2\n3 0 4\n5 6 0\n", "ms"),
        ("0;1,5;2;\n3;0;4;\n\n5;6;0;\n;;;\n", "ms"),
        (",1.5,2\n3,,4\n5,6,\n", "ms"),
        ("0,1500us,2ms\n3 MS,-,4ms\n0.005s,6ms,0\n", None),
        ("a,b,c\n0,1.5,2\n3,0,4\n5,6,0\n", "ms"),
        ("a,0,1.5,2\nb,3,0,4\nc,5,6,0\n", "ms"),
        ("delay (ms),a,b,c\na,0,1.5,2\nb,3,0,4\nc,5,6,0\n", None),
        ("Delays in ms\n\n,a,b,c\na,0,1.5,2\nb,3,0,4\nc,5,6,0\n", None),
        ("ms,C,A,B\na,2,0,1.5\nb,4,3,0\nc,0,5,6\n", None),
        ("c,b,a,ms\n2,1.5,0,a\n4,0,3,b\n0,6,5,c\n", None),
        ("a b c\na 0 1.5 2\nb 3 0 4\nc 5 6 0\n", "ms"),
        (",1,2,3\n1,0,1.5,2\n2,3,0,4\n3,5,6,0\n", "ms"),
        ("0,1,2\n0,1.5,2\n3,0,4\n5,6,0\n", "ms"),
        ("[[0, 1.5, 2],\n [3, 0, 4],\n [5, 6, 0]]", "ms"),
    ],
)
def test_every_layout_gives_the_same_matrix(read, text, unit):
    assert read(text, unit) == MATRIX


def test_delays_that_look_like_numbered_labels(read):
    assert read("0,1,2\n1,0,1\n2,1,0\n", "s") == [[0, 1e3, 2e3], [1e3, 0, 1e3], [2e3, 1e3, 0]]
    assert read("0,5\n5,0\n", "ms") == [[0, 5], [5, 0]]


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("0,1,2\n3,0,4\n5,6,0\n", None, "line 1.*no unit"),
        ("0,1,2\n3,0,4\n", "ms", "square.*3 columns.*2 rows"),
        ("0,1\n3,0\n5,6\n7,8\n", "ms", "square"),
        ("ms,a,b\na,0,1\nb,2,0\nc,3,4\n", None, "square"),
        ("a,0,1\nb,,0\n", "ms", "line 2: the delay from b to a is missing"),
        ("0,-1\n2,0\n", "ms", "'-1', not a duration"),
        ("1,1\n2,0\n", "ms", "diagonal"),
        ("ms,a,b\na,0,1\nb,2,0\n", "s", "given as ms and as s"),
        ("RTT (ms),a,b\na,0,1\nb,2,0\n", None, "round trips"),
        ("0;1,234\n2;0\n", "ms", "'1,234'.*Write it with a decimal point"),
        ("a,b\n", "ms", "no delays"),
    ],
)
def test_refusals(read, text, unit, message):
    with pytest.raises(InputError, match=message):
        read(text, unit)
