"""Random operations give what they give in a plain directory, whatever upkeep runs between them.

DICTFS_SEED picks other seeds, and DICTFS_MODEL_STEPS a longer run.
"""

import os
import random
import shutil

import pytest
from support.model import Model
from support.program import run
from support.trees import assert_same_tree, describe

SEED = int(os.environ.get("DICTFS_SEED", 1))
STEPS = int(os.environ.get("DICTFS_MODEL_STEPS", 2400))
STEPS_BETWEEN_UPKEEP = 150


class Upkeep:
    def __init__(self, volume, model, folder):
        self.volume, self.model, self.folder = volume, model, folder
        self.snapshots = {}

    def check_snapshots(self):
        for name, expected in self.snapshots.items():
            assert_same_tree(expected, self.volume / ".snapshots" / name)

    def remount(self, meanwhile=lambda: None):
        self.model.close_all()
        before = describe(self.volume.path)
        self.volume.fsck()
        meanwhile()
        self.volume.mount()
        assert_same_tree(before, self.volume.path)
        self.model.compare()
        self.check_snapshots()

    def compact(self):
        self.volume.compact()

    def recompress(self):
        self.volume.recompress("default")

    def tidy_unmounted(self):
        self.remount(lambda: (self.recompress(), self.compact()))

    def create_snapshot(self):
        self.model.close_all()
        name = str(self.model.step_count)
        self.volume.snapshot("create", name)
        self.snapshots[name] = describe(self.volume.path)
        run("cp", "-a", self.model.plain.root, self.folder / name)
        if len(self.snapshots) > 3:
            self.delete_snapshot()

    def delete_snapshot(self):
        if self.snapshots:
            name = self.model.random.choice(list(self.snapshots))
            self.volume.snapshot("delete", name)
            del self.snapshots[name]
            shutil.rmtree(self.folder / name)

    def restore_snapshot(self):
        if self.snapshots:
            name = self.model.random.choice(list(self.snapshots))
            self.model.close_all()
            self.volume.unmount()
            self.volume.snapshot("restore", name)
            assert_same_tree(self.snapshots[name], self.volume.mount().path)
            shutil.rmtree(self.model.plain.root)
            run("cp", "-a", self.folder / name, self.model.plain.root)

    def chores(self, generator):
        """Without end; each in turn, in ever new orders."""
        chores = [self.remount, self.compact, self.recompress, self.tidy_unmounted]
        chores += [self.create_snapshot] * 2 + [self.delete_snapshot, self.restore_snapshot]
        while True:
            yield from generator.sample(chores, len(chores))


@pytest.mark.time_limit(120 + STEPS / 20)
@pytest.mark.parametrize("options", ["", "dedup,max_dictionaries=2,cache=1M", "mode=fast,commit=1"])
def test_random_operations_match_a_plain_directory(new_volume, folder, options):
    seed = f"{SEED} {options}"
    print(f"replay with DICTFS_SEED={SEED}")
    volume = new_volume(options)
    (folder / "plain").mkdir()
    model = Model(folder / "plain", volume.path, seed)
    upkeep = Upkeep(volume, model, folder)
    chores = upkeep.chores(random.Random(seed))
    try:
        for step in range(1, STEPS + 1):
            model.step()
            if step % STEPS_BETWEEN_UPKEEP == 0:
                next(chores)()
        upkeep.remount()
    finally:
        model.close_all()
