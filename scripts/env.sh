# shellcheck shell=bash
# Sourced by every script: where things are, and the tools that scripts/setup unpacked.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TOOLS=$ROOT/target/tools
TRIPLE=aarch64-unknown-none-softfloat
RISCV=riscv32imac-unknown-none-elf
THUMB=thumbv7em-none-eabi
export ROOT TOOLS TRIPLE RISCV THUMB
export PATH=$PATH:$TOOLS/bin:${CARGO_HOME:-$HOME/.cargo}/bin

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }
die() { say "$@"; exit 1; }
have() { command -v "$1" >/dev/null; }

# Prints the allocators' names, one on each line, from the kernel's own list.
allocators() {
    sed -n 's/^ *\([A-Z][a-z]*\) has \[.*/\1/p' "$ROOT/kernel/src/allocator.rs" | tr '[:upper:]' '[:lower:]'
}

# Where scripts/setup builds core and alloc when rustup cannot supply them.
own_sysroot() { echo "$TOOLS/sysroot-$TRIPLE-$(cd "$ROOT" && rustc --version | cut -d' ' -f2)"; }

# Runs a cargo command for a bare target: the kernel's, unless TRIPLE= comes before it.
bare_cargo() (
    cd "$ROOT" || exit
    if [[ -d $(own_sysroot) ]]; then
        set -- "$1" --config "target.$TRIPLE.rustflags=['--sysroot', '$(own_sysroot)']" "${@:2}"
    fi
    cargo "$1" --target "$TRIPLE" "${@:2}"
)

# The toolchain's own objcopy, which knows every architecture.
objcopy() {
    local sysroot program
    sysroot=$(cd "$ROOT" && rustc --print sysroot)
    program=$(echo "$sysroot"/lib/rustlib/*/bin/rust-objcopy)
    LD_LIBRARY_PATH=$sysroot/lib DYLD_FALLBACK_LIBRARY_PATH=$sysroot/lib "$program" "$@"
}

# Prints the name of a gdb that knows AArch64 and Python, if there is one.
find_gdb() {
    local gdb
    for gdb in ${GDB:+"$GDB"} gdb-multiarch aarch64-elf-gdb aarch64-linux-gnu-gdb gdb; do
        if have "$gdb" && "$gdb" -nx -batch -ex 'python gdb.execute("set architecture aarch64")' &>/dev/null; then
            echo "$gdb"
            return
        fi
    done
    return 1
}

# find_qemu BOARD: prints the name of a QEMU that has the board, if there is one.
find_qemu() {
    local qemu candidates=(qemu-system-aarch64 qemu-backported)
    [[ -z ${QEMU:-} ]] || candidates=("$QEMU")
    for qemu in "${candidates[@]}"; do
        if [[ $("$qemu" -M help 2>/dev/null) == *$'\n'"$1 "* ]]; then
            echo "$qemu"
            return
        fi
    done
    return 1
}

# Prints a size such as 512, 64M or 2G in MiB.
mebibytes() {
    [[ $1 =~ ^([1-9][0-9]{0,8})([MmGg]?)(i?B)?$ ]] || return 1
    case ${BASH_REMATCH[2]} in
    G | g) echo $((BASH_REMATCH[1] * 1024)) ;;
    *) echo "${BASH_REMATCH[1]}" ;;
    esac
}

# Prints the path of Debian's archive of Linux, if it is installed or has been unpacked.
linux_source() {
    local archive
    for archive in {,"$TOOLS/root"}/usr/src/linux-source-6.1.tar.xz; do
        if [[ -f $archive ]]; then
            echo "$archive"
            return
        fi
    done
    return 1
}
