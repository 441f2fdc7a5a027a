"""The released versions, from this repository's history."""

import subprocess
import sys
from pathlib import Path

import pytest

# Oldest first. Their output folders have markers of versions 1, 2 and 3.
COMMITS = ("cdc81e8", "35ffbf1", "e6f71f9")


def check_out(folder, commit=COMMITS[0]):
    root = Path(__file__).resolve().parents[2]
    try:
        archive = subprocess.run(
            ["git", "-C", root, "archive", commit], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs git and the repository's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def run(folder, script):
    """Runs Python code against that version, and returns what it prints."""
    return subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True)
