"""Whatever a file holds, a reader returns or raises InputError."""

import gzip
import io
import pickle
import random
import re
import struct
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import torch
from scipy import sparse

from tests.files.test_arrays import BANNER, DENSE, SPARSE, written
from tests.files.test_formats import ARRAYS, TABLES, pickled, zipped
from tests.files.test_mps import TEXT
from tests.files.test_programs import LP
from tests.files.test_tables import SAME
from tests.files.test_tntp import FLOWS, NETWORK, TRIPS
from torchbilevel import files
from torchbilevel.files import InputError, limits

READERS = [getattr(files, name) for name in files.__all__ if name.startswith("read_") and name != "read_coefficients"]


@pytest.mark.parametrize("reader", READERS)
def test_files_that_hold_no_data(reader, refusal, tmp_path):
    for path, words in [(tmp_path / "absent", "no such file"), (tmp_path, "folder")]:
        with pytest.raises(InputError, match=words):
            reader(path)
    for content, words in [
        (b"", "empty"),
        (b"\xef\xbb\xbf \n", "empty"),
        (bytes(range(256)), "binary"),
        (gzip.compress(TEXT.encode())[:-20], "compressed"),
    ]:
        assert words in refusal(reader, content).cause


@pytest.mark.parametrize(
    ("reader", "content"),
    [
        (files.read_matrix, SAME["R"]),
        (files.read_matrix, SAME["workbook"]),
        *((files.read_matrix, DENSE[form]) for form in ("npy", "npz", "mat", "mat struct", "market")),
        *((files.read_matrix, SPARSE[form]) for form in ("csr", "mat", "market by hand", "libsvm")),
        *((files.read_matrix, ARRAYS[form]) for form in ("pt", "safetensors", "mat 4", "json")),
        *((files.read_matrix, TABLES[form]) for form in ("parquet", "feather", "json records", "zip")),
        (files.read_mps, TEXT),
        (files.read_mps, LP),
        (files.read_tntp_network, NETWORK),
        (files.read_tntp_trips, TRIPS),
        (files.read_tntp_flow, FLOWS),
    ],
    ids=range(24),
)
def test_damage_raises_nothing_but_input_error(save, reader, content):
    whole, generator, refused = save(content).read_bytes(), random.Random(0), 0
    for trial in range(60):
        damaged = bytearray(whole)
        damaged[generator.randrange(len(whole))] = generator.randrange(256)
        try:
            reader(save(damaged if trial % 4 else whole[: generator.randrange(len(whole))]))
        except InputError:
            refused += 1
    assert refused


def test_a_matlab_tag_that_crashes_scipy(refusal):
    content = written(scipy.io.savemat, {"A": np.ones((2, 2))})
    assert "damaged" in str(
        refusal(files.read_matrix, content.replace(struct.pack("II", 9, 32), struct.pack("II", 99, 32)))
    )


def test_sparse_indices_outside_the_matrix(refusal):
    matrix = sparse.csc_array(np.eye(2))
    matrix.indices[0] = 10**6
    assert "must be < 2" in refusal(files.read_matrix, written(sparse.save_npz, matrix)).cause


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a reader unpickled",)


@pytest.mark.parametrize(
    "content",
    [
        pickle.dumps(Trap()),
        written(np.save, np.array([Trap()])),
        written(np.savez, A=np.array([Trap()])),
        pickled(Trap()),
    ],
    ids=["pickle", "npy", "npz", "pt"],
)
def test_nothing_is_unpickled(refusal, content):
    assert "never loaded" in refusal(files.read_matrix, content).cause


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue()


@pytest.mark.parametrize(
    ("reader", "content"),
    [
        (files.read_matrix, npy_header((10**6, 10**6))),
        (files.read_matrix, BANNER + f"{10**12} 1 1\n1 1 1\n"),
        (files.read_matrix, BANNER + f"9 9 {10**12}\n1 1 1\n"),
        (files.read_matrix, BANNER.replace("coordinate", "array") + f"{10**6} {10**6}\n1\n"),
        (files.read_matrix, written(sparse.save_npz, sparse.coo_array((10**12, 2)))),
        (files.read_matrix, DENSE["mat"].replace(struct.pack("4i", 5, 8, 2, 3), struct.pack("4i", 5, 8, 10**6, 10**6))),
        (files.read_matrix, pickled(torch.zeros(1).expand(10**6, 10**6))),
        (files.read_dataset, f"1 {2 * 10**9}:1\n"),
        (files.read_dataset, f"1 {10**20}:1\n"),
        (files.read_tntp_network, NETWORK.replace("NODES> 3", f"NODES> {10**12}")),
        (files.read_tntp_trips, TRIPS.replace("ZONES> 2", f"ZONES> {10**6}")),
    ],
    ids=range(11),
)
def test_a_declared_size_above_the_limit_is_refused(refusal, reader, content):
    assert "size limit of 64.0 GiB" in refusal(reader, content).cause


def test_a_size_above_the_memory_is_refused(refusal, monkeypatch):
    monkeypatch.setattr(limits, "memory_size", lambda: 10**5)
    assert "more than the memory" in refusal(files.read_matrix, npy_header((1000, 1000))).cause
    assert "more than the memory" in refusal(files.read_matrix, gzip.compress(b"1\n" * 10**5)).cause
    assert "more than the memory" in refusal(files.read_matrix, zipped({"a.csv": "1\n" * 10**5})).cause


@pytest.mark.parametrize(
    ("membership", "quota"),
    [("0::/jobs/7", "jobs/memory.max"), ("0::/", "memory.max"), ("4:memory:/box", "memory/box/memory.limit_in_bytes")],
)
def test_the_limit_of_a_container_counts(refusal, monkeypatch, tmp_path, membership, quota):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / quota).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / quota).write_text(f"{2**29}\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_CONTROL_GROUPS", tmp_path)
    assert "the memory of 0.5 GiB" in refusal(files.read_matrix, npy_header((10**4, 10**4))).cause


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_the_limit_of_the_process_counts(save):
    wide, indexed = save(BANNER + f"2 {5 * 10**7} 1\n1 1 1\n", "wide"), save(f"1 {5 * 10**7}:1\n", "indexed")
    script = f"""
import resource, psutil, sklearn.datasets
from torchbilevel.applications.regression import regression
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30, resource.RLIM_INFINITY))
for keys in ({{"data": {str(wide)!r}, "rhs": {str(save("1 2"))!r}}}, {{"data": {str(indexed)!r}}}):
    try:
        regression(**keys)
    except ValueError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert len(re.findall(r"50,000,000 unknowns .* the memory of [01]\.\d GiB", printed)) == 2


@pytest.mark.parametrize(
    ("module", "content", "extra"),
    [
        ("openpyxl", SAME["workbook"], "excel"),
        ("sklearn.datasets", SPARSE["libsvm"], "libsvm"),
        ("pyarrow", TABLES["parquet"], "arrow"),
        ("safetensors.torch", ARRAYS["safetensors"], "safetensors"),
    ],
    ids=["excel", "libsvm", "arrow", "safetensors"],
)
def test_a_missing_library_names_its_extra(refusal, monkeypatch, module, content, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"torchbilevel[{extra}]" in refusal(files.read_matrix, content).remedy


def test_the_error_travels_between_processes():
    error = InputError("a.csv", "it is bad", "Mend it", 2, "x")
    assert str(pickle.loads(pickle.dumps(error))) == "a.csv, row 2, column 'x': it is bad. Mend it."
