"""Runs on the client host, and handles files for the tests, which cannot reach the hosts' store and disk themselves."""

import errno
import pickle
import sys
from pathlib import Path

import fsspec


def _opened(url):
    return fsspec.url_to_fs(url, use_listings_cache=False)


def names(folder):
    fs, root = _opened(folder)
    return [path.removeprefix(f"{root}/") for path in fs.find(root)]


def read(url):
    fs, path = _opened(url)
    return fs.cat_file(path)


def read_all(folder):
    return {name: read(f"{folder}/{name}") for name in names(folder)}


def write_all(folder, files):
    for name, content in files.items():
        with fsspec.open(f"{folder}/{name}", "wb") as file:
            file.write(content)


def fill(path):
    """Add to a file until the disk has no byte left."""
    with Path(path).open("ab", buffering=0) as file:
        try:
            for _ in range(4096):
                file.write(bytes(2**20))
        except OSError as error:
            if error.errno == errno.ENOSPC:
                return
            raise
    raise AssertionError(f"{path} is not on a small disk")


def remove(url):
    fs, path = _opened(url)
    fs.rm(path, recursive=True)


if __name__ == "__main__":
    while sys.stdin.buffer.peek():
        errand, arguments = pickle.load(sys.stdin.buffer)
        try:
            reply = globals()[errand](*arguments)
        except Exception as error:
            reply = RuntimeError(f"{errand}: {error!r}")
        pickle.dump(reply, sys.stdout.buffer)
        sys.stdout.buffer.flush()
