"""How hard a review tries."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    budget: int  # columns of one component on the exact path
    thorough: bool = False  # as in `refine`, where no stream is waiting

    @property
    def group_objects(self) -> int:
        """The most objects that are searched together. The search is quadratic in them."""
        return 128 if self.thorough else 32
