"""Build the optional kernel. pyproject.toml has everything else."""

import sys
from glob import glob

from setuptools import Extension, setup

# Python's own flags include -fwrapv, which keeps some loops from being vectorised.
GNU_FLAGS = ["-O3", "-fno-wrapv", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden", "-g0"]

kernel = Extension(
    "torchpp._kernel._dense",
    sources=sorted(glob("torchpp/_kernel/*.c")),
    depends=sorted(glob("torchpp/_kernel/*.h")),
    extra_compile_args=["/std:c11", "/utf-8"] if sys.platform == "win32" else GNU_FLAGS,
    py_limited_api=True,
    optional=True,
)

setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
