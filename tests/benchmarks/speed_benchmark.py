#!/usr/bin/python3
"""Runs the same workloads through real mounts of dictfs, btrfs and bindfs, taking turns.

btrfs has compress-force=zstd:3, or lzo beside fast mode, on a loop device with direct I/O; bindfs
is FUSE with no compression. Each cell is a median, with half the range of the repeats. A ratio
above 1 means that dictfs is ahead.
"""

import collections
import contextlib
import os
import random
import statistics
import sys
import time
from pathlib import Path

import harness
import peers
import postgres
from harness import figure
from speed_workloads import WORKLOADS, Inputs
from support.host import GIB, KIB, MIB

SECTOR_BYTES = 512
# Random reads through bindfs from the host's cache, which mostly wait for threads to be woken.
QUIET_READS_PER_SECOND = 30_000


def bytes_read_from_disk(folder):
    """So far, by the whole device that holds `folder`. None if that is not one block device."""
    device = folder.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    return int(counters.read_text().split()[2]) * SECTOR_BYTES if counters.exists() else None


class Trial:
    """One run of one workload on one filesystem."""

    def __init__(self, peer, inputs, repeat):
        self.peer, self.path, self.inputs = peer, peer.path, inputs
        self.random = random.Random(repeat)
        self.value = self.seconds = self.disk_bytes_per_read = self.peak_resident_bytes = None
        self.is_being_checked = False
        self.details: dict[str, float] = {}

    @contextlib.contextmanager
    def timed(self, reads=0):
        disk_bytes = bytes_read_from_disk(self.peer.folder)
        start = time.perf_counter()
        yield
        self.seconds = time.perf_counter() - start
        if reads and disk_bytes is not None:
            self.disk_bytes_per_read = (bytes_read_from_disk(self.peer.folder) - disk_bytes) / reads

    @contextlib.contextmanager
    def timed_through_unmount(self):
        """Mounts again afterwards, so that the result can be checked."""
        with self.timed():
            yield
            self.unmount()
        self.is_being_checked = True
        self.peer.mount()

    def unmount(self):
        self.peer.unmount()
        if isinstance(self.peer, peers.Dictfs) and not self.is_being_checked:
            peak = self.peer.peak_resident_bytes
            self.peak_resident_bytes = max(peak, self.peak_resident_bytes or 0)


class Runner(contextlib.ExitStack):
    def __init__(self, work, inputs, arguments):
        super().__init__()
        self.work, self.inputs, self.arguments = work, inputs, arguments
        self.unchanged_peers = {}

    def new_peer(self, name, workload):
        if name == "bindfs":
            return peers.Bindfs(self.work)
        if name == "btrfs":
            size_bytes = (8 if workload.changes_files else 2) * GIB + len(self.inputs.data)
            return peers.DirectBtrfs(self.work, size_bytes, workload.btrfs_compression)
        options = filter(None, [self.arguments.options, workload.dictfs_options])
        return peers.Dictfs(self.work, ",".join(options))

    @contextlib.contextmanager
    def prepared_peer(self, name, workload):
        """Unmounted. Workloads that only read share one, as filling it takes a while."""
        key = (name, workload.prepare, workload.changes_files)
        with contextlib.ExitStack() as this_trial:
            peer = self.unchanged_peers.get(key)
            if peer is None:
                owner = this_trial if workload.changes_files else self
                peer = owner.enter_context(self.new_peer(name, workload))
                if workload.prepare:
                    workload.prepare(peer.path, self.inputs)
                peer.unmount()
            if not workload.changes_files:
                self.unchanged_peers[key] = peer
            yield peer

    def run_trial(self, name, workload, repeat):
        with self.prepared_peer(name, workload) as peer:
            if self.arguments.keep_caches:
                peer.evict_backing_files()
            elif workload.prepare:
                Path("/proc/sys/vm/drop_caches").write_text("3")
            peer.mount()
            trial = Trial(peer, self.inputs, repeat)
            trial.value = workload.run(trial)
            trial.unmount()
        harness.note(f"{workload.title}: {name} {figure(trial.value)} {workload.unit}")
        return trial

    def run_row(self, workload):
        names = self.arguments.peers
        trials = {name: [] for name in names}
        for repeat in range(self.arguments.repeats):
            first = repeat % len(names)
            for name in names[first:] + names[:first]:
                trials[name].append(self.run_trial(name, workload, repeat))
        return trials


def probe_machine(runner: Runner) -> float:
    """A figure that falls when other work, or another virtual machine, takes the cores."""
    trials = [runner.run_trial("bindfs", WORKLOADS["warm-reads"], repeat) for repeat in range(5)]
    return median_of(trials, "value")


def run_rows(runner: Runner) -> tuple[dict, list[float]]:
    """Also returns what the probe gave before and after, and between if it is one of the rows."""
    arguments = runner.arguments
    probes = [] if arguments.noisy else [probe_machine(runner)]
    if probes and probes[0] < QUIET_READS_PER_SECOND:
        sys.exit(
            f"this machine is busy or slow: bindfs does {figure(probes[0])} cached reads a second, "
            f"not {QUIET_READS_PER_SECOND:,}; stop other work, or add --noisy"
        )
    results = {WORKLOADS[row]: runner.run_row(WORKLOADS[row]) for row in arguments.rows}
    if probes:
        if same_as_probe := results.get(WORKLOADS["warm-reads"], {}).get("bindfs"):
            probes.append(median_of(same_as_probe, "value"))
        probes.append(probe_machine(runner))
    return results, probes


def median_of(trials, field):
    values = [getattr(trial, field) for trial in trials]
    return None if None in values else statistics.median(values)


def print_speeds(results, names):
    others = [name for name in names if name != "dictfs"] if "dictfs" in names else []
    rows = []
    for workload, trials in results.items():
        medians = {name: median_of(trials[name], "value") for name in names}
        row = [workload.title, workload.unit]
        for name in names:
            values = [trial.value for trial in trials[name]]
            spread = (max(values) - min(values)) / 2 / medians[name]
            row.append(f"{figure(medians[name])} ±{spread:.0%}")
        for name in others:
            ratio = medians["dictfs"] / medians[name]
            row.append(f"{1 / ratio if workload.lower_is_better else ratio:.2f}x")
        if "dictfs" in names:
            row.append(f"{max(trial.peak_resident_bytes for trial in trials['dictfs']) / MIB:.0f}")
        rows.append(row)
    header = ["workload", "unit", *names, *(f"against {name}" for name in others)]
    harness.print_table(header + ["dictfs peak MiB"] * ("dictfs" in names), rows)


def print_disk_reads(results, names):
    rows = []
    for workload, trials in results.items():
        medians = [median_of(trials[name], "disk_bytes_per_read") for name in names]
        if None not in medians:
            rows.append([workload.title, *(f"{median / KIB:.1f}" for median in medians)])
    if rows:
        harness.print_table(["KiB from the disk for each read", *names], rows)


def print_details(results: dict, names: list[str]) -> None:
    tables = collections.defaultdict(list)
    for workload, trials in results.items():
        for name in names:
            details = [trial.details for trial in trials[name]]
            if header := tuple(details[0]):
                medians = (statistics.median(one[key] for one in details) for key in header)
                tables[header].append([workload.title, name, *map(figure, medians)])
    for header, rows in tables.items():
        harness.print_table(["workload", "on", *header], rows)


def parse_arguments():
    parser = harness.new_parser(__doc__)
    harness.add_list_option(parser, "--rows", WORKLOADS)
    harness.add_list_option(parser, "--peers", ["dictfs", "btrfs", "bindfs"])
    parser.add_argument("--repeats", type=harness.positive(int), default=5, help="(5)")
    parser.add_argument(
        "--size", type=harness.positive(int), default=512, help="most MiB in the large file (512)"
    )
    parser.add_argument("--tree", type=Path, help="the tree to copy (the kind with most files)")
    parser.add_argument("--options", default="", help="mount options for dictfs")
    parser.add_argument(
        "--keep-caches",
        action="store_true",
        help="evict only the backing files' pages instead of dropping the machine's caches",
    )
    parser.add_argument("--noisy", action="store_true", help="run on a busy machine too")
    arguments = parser.parse_args()
    peers.require(arguments.peers + ([] if arguments.noisy else ["bindfs"]))
    if "pgbench" in arguments.rows and (obstacle := postgres.obstacle()):
        parser.error(f"{obstacle}; or leave pgbench out with --rows")
    if os.geteuid() != 0 and not arguments.keep_caches:
        parser.error("dropping caches needs root; use sudo or --keep-caches")
    return arguments


def main():
    arguments = parse_arguments()
    with harness.work_folder(arguments) as work:
        kinds = harness.kinds_in(arguments.data) or [arguments.data]
        tree = arguments.tree or max(kinds, key=lambda kind: len(list(kind.rglob("*"))))
        inputs = Inputs(arguments.data, arguments.size * MIB, tree)
        if len(inputs.data) < 2 * MIB:
            sys.exit("the workloads need 2 MiB of data; name a larger folder or --size")
        with Runner(work, inputs, arguments) as runner:
            results, probes = run_rows(runner)
    harness.print_machine()
    verdict = "quiet" if min(probes, default=0) >= QUIET_READS_PER_SECOND else "NOT shown quiet"
    print(f"The machine was {verdict}. Probes: {' and '.join(map(figure, probes)) or 'none'}\n")
    print(
        f"A file of {len(inputs.data) / harness.MEGABYTE:.0f} MB, a tree of "
        f"{inputs.entry_count:,} entries, {arguments.repeats} repeats\n"
    )
    print_speeds(results, arguments.peers)
    print_disk_reads(results, arguments.peers)
    print_details(results, arguments.peers)


if __name__ == "__main__":
    main()
