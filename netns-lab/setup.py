"""Builds the lab's engine in place. prepare.sh runs it; nothing is installed."""

from Cython.Build import cythonize
from setuptools import Extension, setup

engine = Extension(
    "netlab.engine.core",
    sources=["netlab/engine/core.pyx"],
    libraries=["m"],
    define_macros=[("_GNU_SOURCE", "1")],
    # Fused multiply-adds would make a seed's figures differ from one processor to another.
    extra_compile_args=["-g0", "-O2", "-ffp-contract=off"],
)

setup(packages=[], ext_modules=cythonize([engine], build_dir="build", force=True))
