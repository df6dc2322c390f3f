"""Ordinary users, mount(8), fstab, syslog and the installed extras.

Each script runs in a private mount namespace with its own /dev, /run and /etc/fuse.conf.
"""

import re
import shutil
import socket

import pytest
from support.commands import all_commands
from support.host import run_in_private_namespace
from support.needs import need_fuse, need_programs, need_root
from support.program import DICTFS, ROOT, run

PROLOGUE = """
cd "$1"
PATH="$1/bin:/usr/sbin:/usr/bin:/sbin:/bin"
mount -n -t tmpfs -o mode=755 run /run
mount -t tmpfs -o mode=755 dev /dev
mknod -m 666 /dev/null c 1 3
mknod -m 666 /dev/urandom c 1 9
mknod -m 666 /dev/fuse c 10 229
: > fuse.conf
mount --bind fuse.conf /etc/fuse.conf
mkdir -p home/mount
chown -R nobody home
owner() { setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; }
other() { setpriv --reuid=daemon --regid=daemon --clear-groups "$@"; }
# fails TEXT COMMAND...: the command must fail and say TEXT.
fails() {
  text=$1; shift
  if "$@" > said 2>&1; then exit 90; fi
  grep -q -e "$text" said || { cat said; exit 91; }
}
set -x
"""

WITH_HELPERS = """
mkdir links
for name in mkfs.dictfs fsck.dictfs mount.dictfs mount.fuse.dictfs umount.fuse.dictfs; do
  ln -s "$1/bin/dictfs" links/$name
done
mount -t overlay -o "lowerdir=links:$(realpath /sbin)" helpers /sbin
"""


@pytest.fixture
def script(folder):
    need_root()
    need_fuse()
    need_programs("fusermount3", "setpriv")
    (folder / "bin").mkdir()
    shutil.copy(DICTFS, folder / "bin/dictfs")
    return lambda text: run_in_private_namespace(PROLOGUE + text, folder)


def test_an_ordinary_user_can_do_everything_and_others_are_kept_out(script):
    script("""
        owner dictfs mount home/store home/mount
        owner sh -c 'echo kept > home/mount/file'
        fails 'Permission denied' other cat home/mount/file
        fails 'Permission denied' cat home/mount/file
        owner dictfs snapshot create home/mount mine
        dictfs snapshot create home/store roots
        owner dictfs recompress home/mount
        fails busy owner sh -c 'dictfs unmount home/mount < home/mount/file'
        fails 'owner and root' other dictfs unmount home/mount
        owner dictfs unmount home/mount
        owner dictfs fsck home/store
        owner dictfs mount home/store home/mount -o ro,noatime,nosuid,nodev,auto_unmount
        owner grep kept home/mount/.snapshots/roots/file
        owner dictfs unmount home/mount
    """)


def test_allow_other_admits_others_under_permissions_but_not_to_the_socket(script):
    script("""
        fails user_allow_other owner dictfs mount home/store home/mount -o allow_other
        test ! -e home/store
        echo user_allow_other > fuse.conf
        owner dictfs mount home/store home/mount -o allow_other
        owner sh -c 'cd home/mount; echo open > open; umask 077; echo shut > shut'
        other grep open home/mount/open
        fails 'Permission denied' other cat home/mount/shut
        fails 'Permission denied' other touch home/mount/new
        fails 'owner and root' other dictfs snapshot create home/mount theirs
        chmod 777 home/store home/store/control
        fails 'owner and root' other dictfs snapshot create home/mount theirs
        test -z "$(owner dictfs snapshot list home/mount)"
        owner dictfs unmount home/mount
    """)


def test_root_leaves_a_users_store_usable_by_that_user(script):
    script("""
        owner dictfs mount home/store home/mount
        owner cp bin/dictfs home/mount/file
        owner dictfs unmount home/mount
        dictfs recompress home/store --mode fast
        test -z "$(find home/store ! -user nobody)"
        owner dictfs mount home/store home/mount
        owner cmp bin/dictfs home/mount/file
        owner dictfs unmount home/mount
    """)


def test_a_mount_that_the_system_refuses_is_explained_and_makes_no_store(script):
    script("""
        mkdir roots
        fails 'folder of your own' owner dictfs mount home/store roots
        fails 'fusermount3' owner setpriv --no-new-privs dictfs mount home/store home/mount
        chmod 600 /dev/fuse
        fails 'chmod 666 /dev/fuse' owner dictfs mount home/store home/mount
        rm /dev/fuse
        fails 'modprobe fuse' dictfs mount home/store home/mount
        test ! -e home/store
    """)


@pytest.mark.parametrize("kind", ["dictfs", "fuse.dictfs"])
def test_mount_and_fstab_work_and_umount_waits(script, kind):
    script(WITH_HELPERS + f"""
        mkdir mount
        mkfs -t dictfs store
        mount -t {kind} store mount -o mode=fast
        echo kept > mount/file
        umount mount
        flock --nonblock store true
        fsck.dictfs -a store
        echo "$1/store $1/mount {kind} defaults,nofail,relatime,x-systemd.automount 0 0" > fstab
        mount -T fstab -a
        mount -T fstab -a
        grep kept mount/file
        fails busy sh -c 'umount mount < mount/file'
        umount mount
        fails 'did you mean' mount -t {kind} store mount -o dedupe
        mount -s -t {kind} store mount -o dedupe
        umount --lazy mount
    """)


def test_umount_of_an_absolute_path_reports_a_failure_as_the_manual_says(script):
    script(WITH_HELPERS + """
        mkdir mount
        mount -t dictfs "$1/store" "$1/mount" -o x-dictfs
        rm -r store
        fails deleted umount "$1/mount"
        mount -t dictfs "$1/store" "$1/mount"
        rm -r store
        fails deleted umount -c "$1/mount"
    """)


def test_umount_of_a_bind_mount_says_nothing(script):
    script(WITH_HELPERS + """
        mkdir mount other
        mount -t dictfs "$1/store" "$1/mount" -o x-dictfs
        mount --bind mount other
        umount.fuse.dictfs other 2> said
        cmp said /dev/null
        umount mount
    """)


def test_remount_goes_read_only_and_back_and_commits(script):
    script(WITH_HELPERS + """
        mkdir mount
        has() { findmnt -no OPTIONS mount | tr , '\\n' | grep -qx "$1"; }
        mount -t dictfs store mount -o noexec,commit=3600
        echo kept > mount/file
        fails busy sh -c 'mount -o remount,ro mount >> mount/file'
        mount -o remount,ro mount
        fails Read-only touch mount/new
        has noexec; has nosuid; has nodev
        cp -a store copy
        dictfs extract copy out
        grep kept out/file
        mount -o remount,rw,exec mount
        touch mount/new
        if has noexec; then exit 1; fi
        dictfs mount store mount -o remount,noexec
        has noexec; has rw
        umount -r mount < mount/file
        has ro
        umount mount
        flock --nonblock store true

        mount -t dictfs store mount -o ro
        fails 'opened read-only' mount -o remount,rw mount
        umount mount
        fails 'not a dictfs mount' dictfs mount store mount -o remount
        owner dictfs mount home/store home/mount
        fails 'only root' owner dictfs mount home/store home/mount -o remount,ro
        owner dictfs unmount home/mount
    """)


def test_set_id_bits_and_devices_count_only_when_asked_for(script):
    script(WITH_HELPERS + """
        mkdir mount
        mount -t dictfs store mount -o allow_other,defaults
        install -m 4755 /usr/bin/id mount/id
        mknod -m 666 mount/null c 1 3
        test "$(other mount/id -u)" != 0
        fails 'Permission denied' cat mount/null
        umount mount
        mount -t dictfs store mount -o allow_other,with_suid,with_dev
        test "$(other mount/id -u)" = 0
        cat mount/null
        mount -o remount,ro mount
        test "$(other mount/id -u)" = 0
        umount mount
        mount -t dictfs store mount -o allow_other,nosuid,with_suid
        test "$(other mount/id -u)" != 0
        umount mount
        owner dictfs mount home/store home/mount -o with_suid 2> said
        grep 'only root' said
        owner dictfs unmount home/mount
    """)


def test_the_standard_options_and_flags_of_mount_are_taken(script):
    script(WITH_HELPERS + """
        mkdir mount
        mount -n -v -t dictfs store mount -o nosymfollow,mand,lazytime,nodiratime,dirsync,X-a.b=c
        touch mount/file
        ln -s file mount/link
        fails 'symbolic links' cat mount/link
        umount -n -v -f mount
        mount.dictfs store mount -f -o 'context="system_u:object_r:tmp_t:s0:c1,c2",noexec'
        fails 'only root' owner dictfs mount home/store home/mount -o nosymfollow
        test ! -e home/store

        mkfifo ready
        unshare --mount --propagation private sh -c 'echo > ready; exec sleep 100' &
        read -r line < ready
        mount -N $! -t dictfs "$1/store" "$1/mount"
        test ! -e mount/file
        test -e "/proc/$!/root$1/mount/file"
        umount -c -N $! "$1/mount"
        flock --nonblock store true
        kill $!
    """)


def test_unmount_says_so_if_another_namespace_keeps_the_mount(script):
    script("""
        dictfs mount store home/mount
        mkfifo ready
        unshare --mount --propagation private sh -c 'echo > ready; exec sleep 100' &
        read -r line < ready
        fails 'another mount namespace' dictfs unmount home/mount
        kill $!
        dictfs fsck store
    """)


def test_users_and_root_find_a_users_mount_without_its_socket_file(script):
    script("""
        echo user_allow_other > fuse.conf
        owner dictfs mount home/store home/mount -o allow_other
        owner sh -c 'mv home/store home/moved; rm home/moved/control; chmod 755 home/moved'
        owner dictfs snapshot create home/mount mine
        fails 'owner and root' other dictfs snapshot list home/mount
        fails 'owner and root' other dictfs snapshot list home/moved
        owner dictfs unmount home/mount
        flock --nonblock home/moved true

        owner dictfs mount home/moved home/mount
        mv home/moved home/store
        dictfs snapshot create home/mount roots
        dictfs unmount home/mount
        flock --nonblock home/store true
    """)


def test_root_clears_a_users_dead_mount(script):
    script("""
        setpriv --reuid=nobody --regid=nogroup --clear-groups \\
          dictfs mount -f home/store home/mount &
        until owner dictfs stats home/mount; do sleep 0.05; done
        kill -9 $!
        wait $! || true
        dictfs unmount home/mount 2> said
        grep 'had ended' said
    """)


def test_a_store_that_is_hidden_can_still_be_unmounted(script):
    script("""
        mkdir host
        dictfs mount host/store home/mount
        mount -t tmpfs cover host
        fails hidden dictfs stats home/mount
        dictfs unmount home/mount
        umount host
        flock --nonblock host/store true
    """)


def test_a_background_mount_logs_to_syslog(script, folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as log:
        log.bind(str(folder / "log"))
        script("""
            ln -s "$1/log" /dev/log
            dictfs mount store home/mount
            dictfs unmount home/mount
        """)
        assert re.search(rb"dictfs\[\d+\]: mounted .*/store at ", log.recv(4096))


def test_the_manual_covers_every_command_and_option():
    manual = (ROOT / "tools/system/dictfs.1").read_text().replace("\\-", "-")
    for command, text in all_commands().items():
        assert " ".join(("dictfs", *command)) in manual
        for option in re.findall(r"^  (?:-\w, )*(--[\w-]+|\w+=)", text, re.MULTILINE):
            assert option in manual, command


@pytest.mark.parametrize(
    "line, expected",
    [
        ("reco", ["recompress"]),
        ("snapshot re", ["restore"]),
        ("mount --f", ["--foreground"]),
        ("mount -o noexec,ded", ["noexec,dedup"]),
        ("mount -o mode = fast,ded", ["fast,dedup"]),
        ("mount -o mode = o", ["off"]),
        ("fsck --p", ["--preen"]),
        ("recompress --mode m", ["max"]),
        ("snapshot delete store mo", ["monday"]),
        ("snapshot delete store sunday mo", ["monday"]),
        ("mount -o with_s", ["with_suid"]),
    ],
)
def test_bash_completes(folder, line, expected):
    run(DICTFS, "init", folder / "store")
    run(DICTFS, "snapshot", "create", folder / "store", "monday")
    complete = """
        source "$1"; shift
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        _dictfs
        printf '%s\\n' "${COMPREPLY[@]}"
    """
    words = [ROOT / "tools/system/completion.bash", DICTFS, *line.split()]
    assert run("bash", "-c", complete, "bash", *words, cwd=folder).stdout.split() == expected
