"""The package as users get it."""

import subprocess
import sys

from tests.support.docs import ROOT

OFFLINE = ("--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--no-compile")


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def build_wheel(folder):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    return next(folder.glob("rppg_jax-*.whl"))


def install(source, site):
    python("-m", "pip", "install", *OFFLINE, "--target", site, source)
    return site
