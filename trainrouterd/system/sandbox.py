"""Runs a program that parses what anyone can forge, with none of the daemon's powers.

- It has no capability, and is not root.
- Landlock lets it read programs and libraries, and no other file. So it cannot read the router's
  key, though it runs as the same user.
- A seccomp filter keeps it from the control socket, from other processes, and from the changes to
  files that Landlock does not govern.

The child runs this file by itself, and then becomes the program. So import only what Python has,
and little of that.
"""
# ruff: noqa: PTH112, PTH113

import ctypes
import errno
import os
import struct
import sys

NOBODY = 65534
PROGRAMS = """
/bin /sbin /lib /lib64 /usr/bin /usr/sbin /usr/lib /usr/lib64 /usr/libexec /usr/share /usr/local/bin
/usr/local/lib /etc/ld.so.cache /sys/devices /proc/cpuinfo /dev/urandom
"""
RESOLVER = "/etc/hosts /etc/host.conf /etc/resolv.conf /etc/nsswitch.conf /etc/gai.conf"
DEVICES = "/dev/null /dev/dri"  # the second is for decoding in hardware
FORBIDDEN_CALLS = """
kill tkill tgkill pidfd_open pidfd_send_signal rt_sigqueueinfo rt_tgsigqueueinfo ptrace
process_vm_readv process_vm_writev io_uring_setup keyctl add_key request_key unshare setns
chmod fchmod fchmodat fchmodat2 chown fchown lchown fchownat truncate utime utimes utimensat
futimesat setxattr lsetxattr fsetxattr removexattr lremovexattr fremovexattr socketpair
"""

# From linux/prctl.h, linux/landlock.h and seccomp.h. These three calls have one number everywhere.
CREATE_RULESET, ADD_RULE, RESTRICT_SELF = 444, 445, 446
ASK_VERSION = PATH_BENEATH = 1
EXECUTE, WRITE_FILE, READ_FILE, READ_DIR, FIRST_RIGHTS, REFER = 1, 2, 4, 8, 0x1FFF, 0x2000
SET_NO_NEW_PRIVS, CAP_AMBIENT, CLEAR_ALL = 38, 47, 4
ALLOW, REFUSE = 0x7FFF0000, 0x50000 | errno.EPERM
NOT_EQUAL, EQUAL, GREATER = 1, 4, 6
AF_INET, AF_INET6, F_SETOWN, F_SETOWN_EX = 2, 10, 8, 15

_libc = ctypes.CDLL(None, use_errno=True)


def wrapped(command: list[str], *, network: bool) -> list[str]:
    """What to run in its place. Raises `OSError` if there is no such program."""
    from shutil import which

    if not (program := which(command[0])):
        raise OSError(errno.EACCES if os.access(command[0], os.F_OK) else errno.ENOENT, command[0])
    return [sys.executable, "-I", "-S", __file__, "network" * network, program, *command[1:]]


def shortfalls() -> list[str]:
    """What this box lacks. The program then runs with the other protections."""
    lacks = {
        "the kernel or the unit allows no Landlock, so it can read the daemon's files": (
            _landlock_version() < 1
        ),
        "libseccomp is missing, so it can use the control socket": not _libseccomp(),
    }
    return [text for text, is_so in lacks.items() if is_so]


def _call(function: str, *arguments: int | bytes) -> int:
    words = (ctypes.c_long(each) if isinstance(each, int) else each for each in arguments)
    result: int = getattr(_libc, function)(*words)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _landlock_version() -> int:
    try:
        return _call("syscall", CREATE_RULESET, 0, 0, ASK_VERSION)
    except OSError:
        return 0


def _libseccomp() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libseccomp.so.2")
    except OSError:
        return None


def _hide_files(command: list[str], network: bool) -> None:
    """The programs that the command names may lie anywhere, each with its own libraries."""
    if not (version := _landlock_version()):
        return
    named = [word for word in command if os.path.isfile(word) and os.access(word, os.X_OK)]
    libraries = [os.path.realpath(word) + "/../../lib" for word in named]
    readable = [*PROGRAMS.split(), *named, *map(os.path.normpath, libraries)]
    rights = dict.fromkeys(readable + RESOLVER.split() * network, EXECUTE | READ_FILE)
    rights |= dict.fromkeys(DEVICES.split(), READ_FILE | WRITE_FILE)
    governed = struct.pack("=Q", FIRST_RIGHTS | REFER * (version > 1))
    rules = _call("syscall", CREATE_RULESET, governed, len(governed), 0)
    for path in filter(os.path.exists, rights):
        allowed, fd = rights[path] | READ_DIR * os.path.isdir(path), os.open(path, os.O_PATH)
        _call("syscall", ADD_RULE, rules, PATH_BENEATH, struct.pack("=Qi", allowed, fd), 0)
    _call("syscall", RESTRICT_SELF, rules, 0)


def _filter_calls(seccomp: ctypes.CDLL, network: bool) -> None:
    seccomp.seccomp_init.restype = ctypes.c_void_p
    rules = ctypes.c_void_p(seccomp.seccomp_init(ALLOW))
    refused: list[tuple[str, tuple[int, int, int] | None]]  # each if an argument compares so
    refused = [(name, None) for name in FORBIDDEN_CALLS.split()]
    refused += [("prlimit64", (0, NOT_EQUAL, 0))]
    refused += [("fcntl", (1, EQUAL, each)) for each in (F_SETOWN, F_SETOWN_EX)]
    others = [(0, EQUAL, family) for family in range(AF_INET6) if family != AF_INET]
    others += [(0, GREATER, AF_INET6)]
    refused += [("socket", each) for each in others] if network else [("socket", None)]
    for name, condition in refused:
        if (number := seccomp.seccomp_syscall_resolve_name(name.encode())) == -1:
            continue  # newer than the library
        packed = struct.pack("=IIQQ", *condition, 0) if condition else None
        if error := seccomp.seccomp_rule_add_array(rules, REFUSE, number, bool(packed), packed):
            raise OSError(-error, f"cannot forbid {name}")
    if error := seccomp.seccomp_load(rules):
        raise OSError(-error, "cannot load a seccomp filter")


def _become(command: list[str], network: bool) -> None:
    seccomp = _libseccomp()
    _call("prctl", SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    _call("prctl", CAP_AMBIENT, CLEAR_ALL, 0, 0, 0)  # the others go at the exec
    _hide_files(command, network)
    if not os.geteuid():
        os.setgroups([])
        os.setgid(NOBODY)
        os.setuid(NOBODY)
    if seccomp:
        _filter_calls(seccomp, network)
    os.execv(command[0], command)


if __name__ == "__main__":
    _become(sys.argv[2:], bool(sys.argv[1]))
