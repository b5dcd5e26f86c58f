"""The parser: any bytes end in a model or in a CheckpointError."""

import hashlib
import json
import pickle
import struct
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

import streaminfer as si
from streaminfer._storage._container import VERSION
from streaminfer._storage._tree import Decoder, Encoder
from streaminfer.errors import CheckpointError
from tests.checkpoints import make

MAGIC = b"\x89streaminfer\r\n\x1a\n"


def split(content):
    """A reader written from the manual alone."""
    magic, version, text_size, data_size = struct.unpack_from("<16sIQQ", content)
    assert (magic, version, len(content)) == (MAGIC, VERSION, 36 + text_size + data_size + 32)
    assert hashlib.sha256(content[:-32]).digest() == content[-32:]
    return json.loads(content[36 : 36 + text_size]), content[36 + text_size : -32]


def sealed(manifest, data=b"", version=VERSION):
    text = manifest if isinstance(manifest, bytes) else json.dumps(manifest).encode()
    body = struct.pack("<16sIQQ", MAGIC, version, len(text), len(data)) + text + data
    return body + hashlib.sha256(body).digest()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("format") / "model.ckpt"


@pytest.fixture(scope="module")
def good(path):
    model = si.Grouped(si.LogisticRegression("label ~ a + b", alarms=True), "kind")
    model.learn_many(make.columns(0, 1_700))
    model.save(path)
    return path.read_bytes()


def refused(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(CheckpointError, match=cause) as caught:
        si.load(path)
    assert path.name in str(caught.value)
    assert path.read_bytes() == content


def test_the_documented_layout_is_enough_to_rewrite_a_file(path, good):
    path.write_bytes(sealed(*split(good)))
    assert si.load(path).n == 1_700


def test_each_refusal_names_its_cause(path, good):
    manifest, data = split(good)
    refused(path, b"", "damaged: the file is empty")
    refused(path, good[:20], "damaged: it is cut short")
    refused(path, good[:-1], "damaged: it has")
    refused(path, good + b"\n", "damaged: it has")
    refused(path, b"a,b\n1,2\n", "not a streaminfer checkpoint")
    refused(path, pickle.dumps([1]), "not a streaminfer checkpoint")
    refused(path, sealed(b"anything", version=VERSION + 1), f"version {VERSION + 1}, which is newer")
    refused(path, sealed(b"[" * 100_000), "damaged")
    refused(path, sealed(manifest, data[:-8]), "runs past the end")
    refused(path, sealed(manifest, data + bytes(8)), "nothing refers to")


@given(st.data())
def test_any_flipped_bit_is_noticed(path, good, data):
    content = bytearray(good)
    content[data.draw(st.integers(0, 60) | st.integers(0, len(good) - 1))] ^= 1 << data.draw(
        st.integers(0, 7)
    )
    refused(path, bytes(content), "damaged")


@pytest.mark.parametrize("name", ["this", "antigravity.fly", "load", "History", "ProxPR"])
def test_no_name_from_the_file_is_imported_or_called(path, good, name):
    manifest, data = split(good)
    manifest["model"]["record"][1]["kind"] = name
    refused(path, sealed(manifest, data), "unknown model")
    assert not {"this", "antigravity"} & set(sys.modules)


def test_unknown_records_and_object_arrays_are_refused(path, good):
    manifest, _ = split(good)
    refused(path, sealed(manifest | {"state": {"record": ["this.s", {}]}}), "unknown kind 'this.s'")
    refused(path, sealed(manifest | {"state": {"array": ["|O", [1], "C"]}}, bytes(8)), "unknown type")
    huge = {"array": ["<f8", [2**30, 2**30], "C"]}
    refused(path, sealed(manifest | {"state": huge}), "runs past the end")
    assert "this" not in sys.modules


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from places(node[key])


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers(-3, 10**12) | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["tuple", "dict", "array", "record", "csr", "float"]), inner, max_size=1
        )
    ),
    max_leaves=5,
)


@settings(max_examples=150)
@given(st.data())
def test_well_checksummed_nonsense_ends_in_a_model_or_a_refusal(path, good, data):
    manifest, payload = split(good)
    spots = list(places(manifest))
    parent, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    if data.draw(st.integers(0, 4)):
        parent[key] = data.draw(JUNK)
    else:
        del parent[key]
    path.write_bytes(sealed(manifest, payload))
    try:
        model = si.load(path)
    except CheckpointError as error:
        assert path.name in str(error)
    else:
        assert sum(snapshot.n for snapshot in model.snapshot().values()) == model.n


LEAVES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.binary(max_size=4)
    | st.floats(width=32).map(np.float32)
    | arrays.arrays(st.sampled_from(["?", "i4", ">i8", "f8"]), arrays.array_shapes(min_dims=0, min_side=0))
)
TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(st.text() | st.integers(), inner)
    ),
    max_leaves=8,
)


def round_trip(tree):
    encoder = Encoder()
    text = json.dumps(encoder.encode(tree), allow_nan=False)
    return Decoder(memoryview(b"".join(encoder.buffers))).decode(json.loads(text))


@given(TREES)
def test_plain_data_comes_back_as_it_was(tree):
    back = round_trip(tree)
    assert type(back) is type(tree)
    np.testing.assert_equal(back, tree)


def test_arrays_keep_their_order_and_sparse_ones_are_checked():
    matrix = np.asfortranarray(np.arange(6.0).reshape(2, 3))
    back, thin = round_trip((matrix, sparse.csr_array(matrix)))
    assert back.flags.f_contiguous and back.flags.writeable
    assert (back == matrix).all() and (thin.toarray() == matrix).all()
    thin.indices[0] = 99
    with pytest.raises(ValueError, match="indices"):
        round_trip(thin)
