"""What steps did, in counts."""

from dataclasses import astuple, dataclass

from stream_xmatch._core.proofs import proofs_in_words


@dataclass
class Counters:
    """Counts over one step or many. `+` adds them."""

    received: int = 0  # records, usable or not
    stored: int = 0  # new detections
    known: int = 0  # seen before, and so without effect
    rejected: int = 0
    duplicates: int = 0  # stored, but following another report of their source
    solar_system: int = 0
    created: int = 0  # events of each type
    updated: int = 0
    merged: int = 0
    split: int = 0  # objects created from earlier detections
    moved: int = 0  # earlier detections that changed object
    components: int = 0  # touched; the sum of the next three
    clear: int = 0
    exact: int = 0
    deep: int = 0
    proved: int = 0  # components
    programs: int = 0  # solved by OR-Tools
    branched: int = 0  # programs whose LP was fractional
    forwarded: int = 0  # detections that a tile sent on to the seam
    handed_over: int = 0  # objects that it gave to the seam
    adopted: int = 0  # objects that the seam took in
    reread: int = 0  # earlier detections read back
    extended: int = 0  # detections that joined an object on arrival, with no rival
    outliers: int = 0  # of those, more than 3 sigma from it
    restricted: int = 0  # of the proved components, those with tails or motion
    # Groups of objects that were re-solved, by what settled them.
    by_bound: int = 0
    by_assignment: int = 0
    by_program: int = 0
    unopposed: int = 0
    # Forced photometry and limits.
    points: int = 0
    points_known: int = 0
    corrected: int = 0  # copies that took a detection's place
    withdrawn: int = 0  # stored detections that were taken out
    cut: int = 0  # kept out by a source's cut

    def __add__(self, other: "Counters") -> "Counters":
        return Counters(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def lines(self) -> list[str]:
        proofs = proofs_in_words([0, self.restricted, self.proved - self.restricted])
        paths = f"{self.clear:,} clear, {self.exact:,} exact, {self.deep:,} deep"
        flagged = f" ({self.duplicates:,} duplicates, {self.solar_system:,} solar-system)"
        return [
            f"detections: {self.stored:,} stored{flagged if self.duplicates or self.solar_system else ''}, "
            f"{self.known:,} already known, {self.rejected:,} rejected",
            *[f"forced points and limits: {self.points:,} stored, {self.points_known:,} already known"]
            * bool(self.points + self.points_known),
            *[f"second thoughts: {self.corrected:,} detections corrected, {self.withdrawn:,} withdrawn"]
            * bool(self.corrected + self.withdrawn),
            *[f"cut: {self.cut:,} detections kept out"] * bool(self.cut),
            f"components: {self.components:,} touched ({paths}), {proofs}",
            f"contests: {self.by_bound:,} settled by a bound, {self.by_assignment:,} by an exact assignment, "
            f"{self.by_program:,} by OR-Tools, and {self.unopposed:,} had no rival",
            f"events: {self.created:,} created, {self.updated:,} updated, {self.merged:,} merged"
            + " or emptied" * bool(self.withdrawn),
            f"revisions: {self.moved:,} earlier detections moved, {self.split:,} objects split off",
        ]
