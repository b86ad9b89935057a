"""The repository holds no data: the sample sequences are other people's, and are downloaded."""

import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DATA = {".fits", ".fit", ".gz", ".pkl", ".pickle", ".npy", ".npz", ".h5", ".keras"}


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a clone")
def test_the_only_arrays_and_large_files_are_the_shipped_weights():
    listed = subprocess.run(["git", "ls-files", "-z"], cwd=ROOT, capture_output=True, check=True)
    files = [ROOT / name for name in listed.stdout.decode().split("\0")]
    heavy = {f.name for f in files if f.is_file() and (f.suffix in DATA or f.stat().st_size > 2e6)}
    assert heavy == {"dense.npz", "sector.npz", "sector-small.npz", "sector-tuned.npz"}
