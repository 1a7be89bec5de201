"""Reports behave as frozen dataclasses, both before and after `dataclasses` first looks at one."""

import dataclasses
import pickle
import pprint

import pytest

from hashlake import Merged, Ref
from hashlake._record import Record


class Pair(Record):
    left: int
    right: str


def test_a_record_is_the_same_before_and_after_it_becomes_a_dataclass():
    early = Pair(right="a", left=1)
    for _ in range(2):
        pair = Pair(right="a", left=1)
        assert repr(pair) == "Pair(left=1, right='a')"
        assert {pair, early, pickle.loads(pickle.dumps(pair))} == {pair}
        assert pair != Pair(left=2, right="a")
        with pytest.raises(AttributeError):
            pair.left = 2
        with pytest.raises(AttributeError):
            del pair.left
        with pytest.raises(TypeError, match="right"):
            Pair(left=1)
        assert dataclasses.asdict(pair) == {"left": 1, "right": "a"}
    assert dataclasses.replace(early, left=3).left == 3
    assert pprint.pformat(early, width=5) == "Pair(left=1,\n     right='a')"


def test_a_ref_takes_its_address_by_position():
    match Ref("ab"):
        case Ref(address):
            pass
    assert address == "ab"
    assert dataclasses.asdict(Ref("ab")) == {"address": "ab"}
    assert Ref("ab") == Ref(address="ab")


def test_a_record_can_be_made_without_the_fields_that_were_added_later():
    assert Merged(commit=None, conflicts=[], skipped=[]).memory_conflicts == ()
    with pytest.raises(TypeError, match="commit"):
        Merged(conflicts=[], skipped=[])
