"""The fast path under AddressSanitizer and UBSan, with its coverage counted for libFuzzer."""

import ctypes
import sys
import sysconfig
from importlib import import_module, util
from pathlib import Path

from netlab.namespaces import run

CORE = "trainrouterd.fastpath.core"
CHECKOUT = Path(__file__).parents[2]
FASTPATH = CHECKOUT / "trainrouterd" / "fastpath"
KERNEL = b"Kernel 1"
INPUT_NS = 200_000
FLAGS = [
    *("-g1", "-fsanitize=address,undefined", "-fsanitize-coverage=trace-pc"),
    # These shorten the build. UBSan then stops with SIGILL, for which ASan prints the stack.
    "-fsanitize-undefined-trap-on-error",
    "--param=asan-instrumentation-with-call-threshold=0",
    # Cython marks its own code for importing the module so.
    '-DCYTHON_SMALL_CODE=__attribute__((no_sanitize("address","undefined"),no_sanitize_coverage))',
]


def _c_source(folder):
    """What the usual build has left, if that is up to date."""
    left = CHECKOUT / "build" / "trainrouterd" / "fastpath" / "core.c"
    changed = max(each.stat().st_mtime for each in FASTPATH.rglob("*.p[yx][xi]"))
    if left.exists() and left.stat().st_mtime > changed:
        return left
    run([sys.executable, "-m", "cython", FASTPATH / "core.pyx", "-o", folder / "core.c"], "", 600)
    return folder / "core.c"


def build(folder):
    gcc = "gcc", "-fPIC", "-D_GNU_SOURCE", f"-I{sysconfig.get_path('include')}"
    hooks, built = folder / "hooks.o", folder / "core.so"
    run([*gcc, "-O2", "-c", Path(__file__).with_name("hooks.c"), "-o", hooks])
    run([*gcc, *FLAGS, "-shared", _c_source(folder), hooks, "-o", built, "-lcrypto"], limit_s=600)
    return built


def environment():
    """For the process that is to load it."""
    library = run(["gcc", "-print-file-name=libasan.so"]).strip()
    return [
        # libstdc++ too, or the sanitizer fails at the first C++ exception in any library.
        f"LD_PRELOAD={library} libstdc++.so.6",
        "ASAN_OPTIONS=detect_leaks=0:handle_sigill=1",
        "PYTHONMALLOC=malloc",  # or it would not see small objects being freed
    ]


class Core:
    """Takes the place of the usual build. Its clock moves only by `tick`."""

    def __init__(self, path):
        spec = util.spec_from_file_location(CORE, path)
        sys.modules[CORE] = module = util.module_from_spec(spec)
        spec.loader.exec_module(module)
        self._hooks = ctypes.CDLL(path)
        self._now_ns = ctypes.c_int64.in_dll(self._hooks, "now_ns")
        new_capsule = ctypes.PYFUNCTYPE(
            ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
        )(("PyCapsule_New", ctypes.pythonapi))
        module.use_kernel(new_capsule(self._address("steady_kernel"), KERNEL, None))

    def _address(self, name):
        return ctypes.addressof(ctypes.c_char.in_dll(self._hooks, name))

    def tick(self):
        self._now_ns.value += INPUT_NS

    def show_coverage(self):
        """Give the counters to libFuzzer. It wants two words about each, which may be 0."""
        fuzzer = ctypes.CDLL(import_module("atheris.core_with_libfuzzer").__file__)
        count = ctypes.c_size_t.in_dll(self._hooks, "counter_count").value
        self._places = (ctypes.c_size_t * (2 * count))()
        for name, start, size in (
            ("8bit_counters", self._address("counters"), count),
            ("pcs", ctypes.addressof(self._places), ctypes.sizeof(self._places)),
        ):
            fuzzer[f"__sanitizer_cov_{name}_init"](*map(ctypes.c_void_p, (start, start + size)))
