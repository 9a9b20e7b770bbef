"""Labs that run side by side must not share addresses, or one logs in to the other's hosts."""

import pytest

from tests.ssh_lab import free_subnet


def test_a_subnet_is_given_to_one_lab_at_a_time():
    with free_subnet() as first, free_subnet() as second:
        assert first != second
        with pytest.raises(RuntimeError, match="taken"), free_subnet([first.rpartition(".")[2]]):
            pass
