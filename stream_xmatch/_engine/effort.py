"""How hard a review tries."""

from dataclasses import dataclass

# Up to this depth one detection can overturn a contest, and re-solving it is cheap.
YOUNG = 8


@dataclass(frozen=True)
class Effort:
    budget: int  # columns of one component on the exact path
    thorough: bool = False  # as in `refine`, where no stream is waiting
    learns: bool = True  # the density, where the model does
    least_rescore: float = 0.02  # a stored score is published again when it moves by this much
    proves_deeply: bool = False  # by branch and bound. A stream does not, since the next detection would undo it

    @property
    def group_objects(self) -> int:
        """The most objects that are searched together. The search is quadratic in them."""
        return 128 if self.thorough else 32
