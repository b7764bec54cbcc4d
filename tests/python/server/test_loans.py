"""Lending arrays to other clients."""

import numpy as np
import pytest

import tensord as td
from serving import FUNCTIONS, eventually


@pytest.fixture
def others(client):
    with td.connect(client.endpoint) as first, td.connect(client.endpoint) as second:
        yield first, second


@pytest.fixture
def array(client):
    return client.asarray(np.arange(4.0))


def elements(array):
    return np.asarray(array).tolist()


@pytest.mark.parametrize("device", ["cpu", "opencl", "vulkan"])
def test_a_borrower_sees_the_lenders_writes(client, others, device):
    array = client.asarray(np.arange(4, dtype=np.float32), device=device)
    borrowed = others[0].open(array.share())
    assert (borrowed.shape, borrowed.dtype, borrowed.device) == ((4,), np.float32, array.device)
    array[0] = 9
    assert elements(borrowed) == [9, 1, 2, 3]


def test_a_loan_with_the_right_to_write_changes_the_lenders_array(array, others):
    borrowed = others[0].open(array.share(write=True))
    before = array + 0
    borrowed[1:] = 5
    assert (elements(array), elements(before)) == ([0, 5, 5, 5], [0, 1, 2, 3])


def test_nothing_made_from_a_read_only_loan_writes_it(array, others):
    borrowed = others[0].open(array.share())
    functions = others[0].load(FUNCTIONS)
    for alias in (borrowed, borrowed[1:], functions["identity"](borrowed), borrowed.reshape(2, 2)):
        with pytest.raises(td.PermissionDenied):
            functions["push_digit"](alias, 1, 0)
        with pytest.raises(td.PermissionDenied):
            alias.share(write=True)
    with pytest.raises(td.PermissionDenied):
        others[1].open(borrowed.share())[0] = 1
    with pytest.raises(td.PermissionDenied):
        borrowed.revoke()
    copy = borrowed.copy()
    copy[0] = 7
    assert (elements(copy), elements(array)) == ([7, 1, 2, 3], [0, 1, 2, 3])


@pytest.mark.parametrize("end", [td.Array.revoke, td.Array.free])
def test_the_end_of_a_loan_reaches_views_further_loans_and_calls(array, others, end):
    token = array.share(write=True)
    borrowed = others[0].open(token)
    view, computed = borrowed[1:], borrowed * 2
    further = others[1].open(view.share())
    endless = others[0].load(FUNCTIONS)["read_for_ever"].submit(borrowed)
    eventually(lambda: others[0].status()["requests_running"])
    end(array)
    assert isinstance(endless.exception(), td.StaleHandle)
    for stale in (borrowed, view, further):
        with pytest.raises(td.StaleHandle):
            np.asarray(stale)
    with pytest.raises(td.StaleHandle):
        others[1].open(token)
    assert elements(computed) == [0, 2, 4, 6]


def test_an_array_can_be_lent_again_and_outlives_its_borrowers(array, others):
    old = array.share()
    array.revoke()
    new = array.share()
    assert new != old
    others[0].open(new).free()
    assert elements(others[1].open(new)) == elements(array) == [0, 1, 2, 3]


def test_loans_end_when_the_lender_leaves(client, others):
    array = others[0].asarray([1, 2])
    borrowed = others[1].open(array.share())
    count = client.status()["clients"]
    others[0].close()
    eventually(lambda: client.status()["clients"] < count)
    with pytest.raises(td.StaleHandle):
        np.asarray(borrowed)


def test_a_long_chain_of_loans_ends_at_once(array, others):
    chain = [array]
    for _ in range(3000):
        chain.append(others[0].open(chain[-1].share()))
    array.revoke()
    with pytest.raises(td.StaleHandle):
        np.asarray(chain[-1])


@pytest.mark.parametrize(("token", "error"), [("0" * 32, td.StaleHandle), (5, td.InvalidArgument)])
def test_an_invented_token_opens_nothing(others, token, error):
    with pytest.raises(error):
        others[0].open(token)
