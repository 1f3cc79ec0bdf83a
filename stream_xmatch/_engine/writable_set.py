"""Every change that a stage can make to a working set."""

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Bytes, Floats, Ints, distinct
from stream_xmatch._base.threads import in_threads, threads_at_hand
from stream_xmatch._core.detections import NEAR_BODY
from stream_xmatch._core.objective import place
from stream_xmatch._core.records import BODY, DENSITY_STEP, OBJECT, OVER_BUDGET, PROVED, SOLAR
from stream_xmatch._core.solve.tolerances import STORAGE_LOSS
from stream_xmatch._core.summary import cover_all, summarise
from stream_xmatch._engine.working_set import WorkingSet

_WORTH_THREADS = 2000  # objects


class WritableSet(WorkingSet):
    """A working set that may be changed. The store is not: `Outcome` turns the finished working set into writes."""

    # Coming and going.

    def receive(self, rows: Array, sky: Array) -> None:
        """Takes in the step's new detections, with no owner. It comes before any history is opened."""
        self._add_rows(rows, sky, np.full(len(rows), -1))
        self.new = len(rows)

    def adopt(self, objects: Array, rows: Array, index: Ints) -> Ints:
        """Takes in another store's objects. Row i belongs to `objects[index[i]]`."""
        slots = self._add_objects(objects, np.full(len(objects), -1))
        self._add_rows(rows, place(rows, self.model), slots[index])
        self.resummarise(slots)
        self._before.put(slots, self._objects.take(slots))
        self._transferred[slots] = True
        self.make_due(slots)
        return slots

    def plant(self, objects: Array, rows: Array, index: Ints) -> Ints:
        """As `adopt`, but the rows count as new ones, so that events tell readers of them. It must come first."""
        empty = np.zeros(len(objects), OBJECT)
        empty["id"], empty["version"] = objects["id"], objects["version"]
        slots = self._add_objects(empty, np.full(len(objects), -1))
        self.receive(rows, place(rows, self.model))
        self.move(np.arange(len(rows)), slots[index])
        self.resummarise(slots)
        self.set_status(slots, objects["flags"], objects["path"])
        self.earn_reading(slots)  # for the margins, which no table has
        return slots

    def hand_over(self, slots: Ints) -> None:
        """Ends objects here, since another store takes them."""
        self._objects["members"][slots] = self._objects["n"][slots] = 0
        self._touched[slots] = self._transferred[slots] = True

    def new_slots(self, count: int) -> Ints:
        return self._add_objects(np.zeros(count, OBJECT), np.full(count, -1))

    # Who belongs where.

    def extend(self, objects: Array, rows: Ints, slots: Ints) -> None:
        """Gives new rows to objects. `objects` are the summaries that hold them, with any new objects at the end."""
        self._add_slots(np.zeros(born := len(objects) - len(self._objects), OBJECT), np.full(born, -1))
        self._objects = objects
        self._owner[rows], self._touched[slots] = slots, True

    def attach_duplicates(self, rows: Ints, slots: Ints) -> None:
        self._owner[rows] = slots
        cover_all(self._objects, self._sky, rows, self._owner)
        self._touched[slots], self._surrounded[slots] = True, False

    def isolate_solar(self, rows: Ints) -> None:
        """Makes each detection of a solar-system body an object of its own."""
        slots = self.new_slots(len(rows))
        self.move(rows, slots)
        self.resummarise(slots)
        self.set_solar(slots, True)

    def set_solar(self, slots: Ints, is_solar: Bools | bool) -> None:
        """Of objects with one detection."""
        self._objects["flags"][slots] = is_solar * (SOLAR | PROVED)

    def mark_bodies(self) -> None:
        """A detection near a predicted solar-system body is taken for that for as long as it joins nothing."""
        objects = self._objects
        self.open(np.flatnonzero((objects["flags"] & BODY != 0) & (objects["members"] > 1)))
        objects["flags"][self._opened] &= 255 ^ BODY
        holders = self._owner[self._rows["flags"] & NEAR_BODY != 0]
        objects["flags"][holders[objects["members"][holders] == 1]] |= BODY

    def set_apart(self, rows: Ints) -> Ints:
        """Gives each opened row an object of its own, and returns those. One that is alone keeps its object."""
        slots = self._owner[rows]
        shares = self._objects["members"][slots] > 1
        slots[shares] = self.new_slots(int(shares.sum()))
        self._owner[rows], self._matched[rows] = slots, True
        return slots

    def take_out(self, rows: Ints) -> None:
        """Of opened, stored rows. Later rows move up, and their objects must be resummarised afterwards."""
        if len(rows):
            self.gone, self.gone_from = self._rows.take(rows), self._origin[rows]
            self._touched[self.gone_from] = True
            kept = np.delete(np.arange(len(self._rows)), rows)
            for name in ("_rows", "_sky", "_scores", "_owner", "_origin", "_matched", "_amended", "_corrected"):
                setattr(self, name, getattr(self, name).take(kept))

    def move(self, rows: Ints, slots: Ints | int) -> None:
        """The objects on both sides must be opened, and resummarised afterwards."""
        self._owner[rows] = slots

    def resummarise(self, slots: Ints) -> None:
        """Rebuilds opened objects from their members. What was proved of their old members no longer holds."""

        def rebuild(part: Ints) -> None:
            summarise(self._objects, part, self._sky, self.members(part), self._owner, self._matched)

        in_threads(rebuild, np.array_split(slots, threads_at_hand()) if len(slots) > _WORTH_THREADS else [slots])
        self._objects["margin"][slots] = np.where(self._objects["n"][slots] > 1, -np.inf, np.inf)
        self._touched[slots] = True

    def set_matched(self, rows: Ints, matched: Bools) -> None:
        self._matched[rows] = matched

    def set_heirs(self, slots: Ints, heirs: Ints) -> None:
        self._heir[slots] = heirs

    # What is known of them.

    def set_scores(self, rows: Ints, scores: Array) -> None:
        self._scores.put(rows, scores)

    def announce(self, points: Array, slots: Ints) -> None:
        """Has objects' events tell of new forced points and limits."""
        self.points, self.point_slots, self._touched[slots] = points, slots, True

    def edit(self, rows: Ints, edited: Array) -> None:
        """Replaces opened rows. An object in which that moves a member or changes its errors is restated."""
        sky = place(edited, self.model)
        has_moved = sky.view(f"V{sky.itemsize}") != self._sky.take(rows).view(f"V{sky.itemsize}")
        self._rows.put(rows, edited)
        self._sky.put(rows, sky)
        self._amended[rows] = self._touched[self._owner[rows]] = True
        self.restate(moved := distinct(self._owner[rows[has_moved]]))
        self.forget_surroundings(moved)
        self.remodelled |= bool(len(moved))

    def correct(self, rows: Ints, edited: Array) -> None:
        """Replaces opened rows with what their input says now."""
        self.edit(rows, edited)
        self._corrected[rows] = True

    def restate(self, slots: Ints) -> None:
        """Opens objects, summarises them again from their members as those are now, and has them re-solved."""
        self.open(slots)
        self.resummarise(slots)
        self.make_due(slots)

    def set_surrounded(self, slots: Ints) -> None:
        """Notes objects whose surroundings were loaded already."""
        self._surrounded[slots] = True

    def forget_surroundings(self, slots: Ints) -> None:
        """Notes objects that may now reach what is not loaded."""
        self._surrounded[slots] = False

    def make_due(self, slots: Ints) -> None:
        """Has objects re-solved from their history in this step."""
        self._objects["credit"][slots], self._touched[slots] = np.inf, True

    def earn_reading(self, slots: Ints) -> None:
        """Has objects looked at as if new detections had paid for reading their history."""
        self._objects["credit"][slots], self._touched[slots] = 2.0 * self._objects["n"][slots], True

    def set_reviewed(self, slots: Ints, margin: Floats) -> None:
        """Notes that objects' histories have just been read, and the margins that they gave."""
        self._objects["margin"][slots] = np.where(self._objects["n"][slots] == 1, np.inf, margin - STORAGE_LOSS)
        self._objects["credit"][slots] = 0

    def set_densities(self, slots: Ints, density: Bytes, pairing: Bytes) -> None:
        """Each object that a cut would make gains what the densities rise by, and so the margins fall."""
        objects = self._objects
        rise = np.maximum(density.astype(float) - objects["density"][slots], 0) * (objects["n"][slots] - 1)
        rise += np.abs(pairing.astype(float) - objects["pairing"][slots]) * np.maximum(objects["n"][slots] // 2, 1)
        objects["margin"][slots] -= rise * DENSITY_STEP
        objects["density"][slots], objects["pairing"][slots] = density, pairing

    def set_status(self, slots: Ints, flags: Bytes, paths: Bytes) -> None:
        self._objects["flags"][slots], self._objects["path"][slots] = flags, paths

    def begin_again(self, *, untouched: bool = True) -> None:
        """Makes ready for another review."""
        rival = self._scores["runner_up"]
        ended = np.flatnonzero((rival >= 0) & (self._objects["members"] == 0)[rival])
        rival[ended] = self._heir[rival[ended]]
        self._touched &= not untouched

    def forget_budgets(self) -> None:
        """For when components may have shrunk."""
        self._objects["flags"] &= 255 ^ OVER_BUDGET

    def void_proofs(self) -> None:
        self._objects["flags"][self.linkable()] &= 255 ^ PROVED
