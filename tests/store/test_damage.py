"""Damaged files are refused by name, before any compiled code reads them."""

import hashlib
import json
import shutil

import numpy as np
import pytest
import safetensors.numpy

import dolfinx_mlp as dm
from tests.store.test_round_trip import SAVED
from tests.support.meshes import with_holes


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAVED / "version-1.mlp", tmp_path / "u.mlp")


def last_shard(folder):
    return max(folder.glob("*.safetensors"))


def edit_manifest(folder, change):
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


def rewrite_last_shard(folder, change):
    """Alter the tensors, then renew every checksum as docs/format.md describes."""
    file = last_shard(folder)
    with safetensors.safe_open(file, "numpy") as old:
        metadata = old.metadata()
    tensors = {name[2:]: array.copy() for name, array in safetensors.numpy.load_file(file).items()}
    change(tensors)
    blocks = json.loads(metadata["blocks"])
    blocks[0]["sha256"] = hashlib.sha256(
        b"".join(tensors[n].tobytes() for n in sorted(tensors))
    ).hexdigest()
    tensors = {f"0.{name}": np.ascontiguousarray(array) for name, array in tensors.items()}
    data = safetensors.numpy.save(tensors, metadata | {"blocks": json.dumps(blocks)})
    file.write_bytes(data)
    header = hashlib.sha256(data[: 8 + int.from_bytes(data[:8], "little")]).hexdigest()
    edit_manifest(folder, lambda m: m["shards"][-1].update(bytes=len(data), header_sha256=header))


def assert_refused(folder, file, cause="damaged"):
    with pytest.raises(dm.Error, match=cause) as raised:
        dm.load(folder)
    assert file.name in str(raised.value)


def test_missing_and_cut_short(folder):
    file = last_shard(folder)
    for length in (file.stat().st_size - 1, 100, 0):
        file.write_bytes(file.read_bytes()[:length])
        assert_refused(folder, file, "bytes")
    file.unlink()
    assert_refused(folder, file, "missing")


def test_any_altered_byte(folder):
    file = last_shard(folder)
    data = file.read_bytes()
    for place in [*range(9), *range(9, len(data), 61), len(data) - 1]:
        file.write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        assert_refused(folder, file)


def test_a_shard_from_another_save(tmp_path):
    for name, sign in (("one", 1), ("other", -1)):
        dm.from_arrays(*with_holes(2, 1), lambda x, s=sign: s * x[:, 0], 1).save(tmp_path / name)
    shutil.copy(last_shard(tmp_path / "other"), last_shard(tmp_path / "one"))
    assert_refused(tmp_path / "one", last_shard(tmp_path / "one"), "another save")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: m.update(format_version=5), "format_version 5.*Upgrade"),
        (lambda m: m.update(format_version="1"), "damaged"),
        (lambda m: m.pop("shards"), "lacks 'shards'"),
        (lambda m: m["shards"].pop(), "cells"),
        (lambda m: m["shards"].append(m["shards"][0]), "twice"),
        (lambda m: m["shards"][0].update(file="../" + m["shards"][0]["file"]), "own folder"),
        (lambda m: m["shards"][0].update(file="/" + m["shards"][0]["file"]), "own folder"),
        (lambda m: m["shards"][0].update(cells=10**15), "too small"),
        (lambda m: m["network"].update(degree=3), "different networks"),
        (lambda m: m["network"].update(degree=10**9), "limits"),
        (lambda m: m["network"].update(skeleton="zero"), "different networks"),
        (lambda m: m["network"].update(value_shape=[10**12]), "too large"),
        (lambda m: m["network"].update(dim=-1), "count"),
        (lambda m: m.update(network=None), "damaged"),
    ],
)
def test_an_altered_manifest(folder, change, cause):
    edit_manifest(folder, change)
    assert_refused(folder, folder / "manifest.json", cause)


@pytest.mark.parametrize("text", [b"", b"[]", b"{", b"\xff\xfe\x00", b"[" * 10**5])
def test_a_manifest_that_is_not_one(folder, text):
    (folder / "manifest.json").write_bytes(text)
    assert_refused(folder, folder / "manifest.json", "damaged")


def test_a_manifest_saved_again_by_an_editor_still_opens(folder):
    text = (folder / "manifest.json").read_text().replace("\n", "\r\n")
    for encoding in ("utf-8-sig", "utf-16"):
        (folder / "manifest.json").write_text(text, encoding)
        assert dm.load(folder).degree == 2


def put(name, value):
    return lambda tensors: tensors[name].reshape(-1).__setitem__(-1, value)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        *[
            (put(name, value), f"{name} has an index out of range")
            for name in ("cells", "sides", "face_cells", "tests", "dof_indices", "dof_kinds")
            for value in (-1, 120)
        ],
        (put("values", np.nan), "NaN"),
        (put("points", 1e300), "too large"),
        (put("points", 0.123), "do not fit"),
        (put("planes", 0), "do not fit"),
        (put("tests", 1), "not a face"),
        (lambda t: t.update(sides=t["sides"] ^ 1), "do not fit"),
        (lambda t: t.update(values=t["values"][:, :3]), "values has the wrong shape"),
        (lambda t: t.update(sides=t["sides"][1:]), "sides has the wrong shape"),
        (lambda t: t.update(face_cells=t["face_cells"][1:]), "miscounted"),
        (lambda t: t.update(cells=t["cells"].astype(float)), "cells has the wrong type"),
        (lambda t: t.pop("planes"), "planes"),
    ],
)
def test_wrong_contents_under_valid_checksums(folder, change, cause):
    rewrite_last_shard(folder, lambda tensors: None)
    assert dm.load(folder).degree == 2
    rewrite_last_shard(folder, change)
    assert_refused(folder, last_shard(folder), cause)


def test_paths_that_are_no_network(tmp_path, folder):
    for path in (tmp_path / "absent", tmp_path, last_shard(folder)):
        with pytest.raises(FileNotFoundError, match="Pass the folder") as raised:
            dm.load(path)
        assert isinstance(raised.value, dm.Error)
