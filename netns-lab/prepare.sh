# Shared by the scripts that build and test. Each step does nothing if it has been done.

CHECKOUT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
VENV=$CHECKOUT/.venv
export PATH=$PATH:/usr/sbin:/sbin
unset PYTHONDONTWRITEBYTECODE  # an installed daemon does not compile itself at each start

say() { echo "set-up: $*" >&2; }
fail() { echo "$*" >&2; exit 1; }

need_lab_machine() {
    [ "$(id -u)" = 0 ] || fail "This needs root, to make network namespaces. Run it with sudo."
    [ -c /dev/net/tun ] || fail "This needs /dev/net/tun, which is missing." \
        "Try 'modprobe tun'; in a container, pass the device in."
}

need_packages() {
    local missing=() package installed
    command -v dpkg-query >/dev/null || return 0  # not Debian: the user has seen to them
    installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' "$@" 2>/dev/null || true)
    for package in "$@"; do
        grep -qxF "installed $package" <<<"$installed" || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    say "installing Debian packages: ${missing[*]}"
    apt-get -qq update >&2
    # The lab runs these programs only in its namespaces, so their services must stay off.
    SYSTEMD_OFFLINE=1 DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -y --no-install-recommends install "${missing[@]}" </dev/null >&2
    dpkg -L "${missing[@]}" | sed -nE 's,.*/systemd/system/([^/@]+\.(service|socket))$,\1,p' |
        xargs -r systemctl --quiet disable 2>/dev/null || true
}

# need_venv EXTRA...: the checkout, built and installed with these extras of pyproject.toml.
need_venv() {
    local sources extra stale=
    sources=$(cd "$CHECKOUT" && {
        pwd
        cat pyproject.toml setup.py trainrouterd/fastpath/{*.p{yx,xi},*/*.pxi}
    } | sha256sum)
    for extra in "$@"; do
        [ "$(cat "$VENV/built-$extra" 2>/dev/null)" = "$sources" ] || stale=yes
    done
    compgen -G "$CHECKOUT/trainrouterd/fastpath/core.*.so" >/dev/null || stale=yes
    [ -z "$stale" ] || build_venv "$sources" "$@"
    need_engine
}

build_venv() {
    local sources=$1 extra
    shift
    need_packages gcc libc6-dev libssl-dev python3-dev python3-venv
    say "building the fast path, and installing Python packages ($*) into $VENV"
    (
        flock 9
        [ -x "$VENV/bin/pip" ] || /usr/bin/python3 -m venv "$VENV"
        "$VENV/bin/pip" install --editable "$CHECKOUT[$(IFS=,; echo "$*")]" >"$VENV/pip.log" 2>&1 ||
            { tail -n 40 "$VENV/pip.log" >&2; fail "The build failed; see $VENV/pip.log."; }
        for extra in "$@"; do echo "$sources" >"$VENV/built-$extra"; done
    ) 9<"$CHECKOUT/pyproject.toml"
}

# The compiled part of the lab.
need_engine() {
    local engine=$CHECKOUT/netns-lab/netlab/engine sources
    sources=$(cat "$engine"/*.p{yx,xi} "$CHECKOUT/trainrouterd/fastpath/base/linux.pxi" | sha256sum)
    is_built() {
        [ "$(cat "$VENV/built-engine" 2>/dev/null)" = "$sources" ] && compgen -G "$engine/core.*.so"
    }
    ! is_built >/dev/null || return 0
    say "building the lab's engine"
    (
        flock 9
        ! is_built >/dev/null || exit 0
        cd "$CHECKOUT/netns-lab"
        "$VENV/bin/python" setup.py build_ext --inplace --force >"$VENV/engine.log" 2>&1 ||
            { tail -n 40 "$VENV/engine.log" >&2; fail "The build failed; see $VENV/engine.log."; }
        echo "$sources" >"$VENV/built-engine"
    ) 9<"$CHECKOUT/pyproject.toml"
}

# The earlier releases that the tests run beside the checkout. It needs BUILD_PACKAGES, but no venv.
need_releases() {
    PYTHONPATH=$CHECKOUT/netns-lab /usr/bin/python3 -m netlab.releases
}

LAB_PACKAGES=(git iproute2 nftables iputils-ping iperf3 procps)
PEER_PACKAGES=(ethtool openvpn wireguard-go wireguard-tools)
BUILD_PACKAGES=(build-essential debhelper git libffi-dev libssl-dev python3-dev python3-venv)
