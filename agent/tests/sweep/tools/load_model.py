"""Loads a model with huggingface_hub, and prints the first line of each of its files.

The arguments are the model's name, a revision, and the files. With no files, the whole snapshot is loaded.
"""

import hashlib
import os
import sys
from pathlib import Path

import huggingface_hub as hub
from huggingface_hub.utils._shared_blobs import publish_blob_to_shared_store

name, revision, *file_names = sys.argv[1:]
cache = Path(hub.constants.HF_HUB_CACHE)
if cache.exists():
    warnings = hub.scan_cache_dir().warnings
    assert not warnings, warnings

if file_names:
    files = [Path(hub.hf_hub_download(f"org/{name}", file_name, revision=revision)) for file_name in file_names]
else:
    files = sorted(Path(hub.snapshot_download(f"org/{name}", revision=revision)).iterdir())

for file in files:
    content = file.read_bytes()
    print(content.decode().splitlines()[0])
    if os.environ.get("SHARE_BLOBS"):
        # The library makes this call after a download by Xet, which the test's hub does not speak.
        blob = os.path.normpath(file.parent / os.readlink(file))
        digest = hashlib.sha256(content).hexdigest()
        assert os.path.islink(blob) or publish_blob_to_shared_store(
            blob_path=blob, xet_hash=digest, cache_dir=cache, expected_size=len(content)
        )
