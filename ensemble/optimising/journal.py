"""The steps that a search has finished, so that one that was stopped need not take them again."""

import time
from collections.abc import Callable

import numpy as np

State = dict[str, np.ndarray]
_SAVE_EVERY = 2.0  # seconds
_STEP = "step "


class Journal:
    """A search always takes the same steps in the same order, so each is known by its number.

    What is saved is only where a step ended. All that is said of a plan is worked out anew.
    """

    def __init__(self, state: State, save: Callable[[State], None]) -> None:
        count = sum(key.startswith(_STEP) for key in state)
        self._ends = [state[f"{_STEP}{k}"] for k in range(count)]
        self._taken = 0
        self._save, self._saved_at = save, time.monotonic()

    @classmethod
    def unsaved(cls) -> "Journal":
        """One for a search that will not be resumed."""
        return cls({}, lambda state: None)

    @property
    def is_resumed(self) -> bool:
        """Whether it holds steps that are yet to be replayed."""
        return self._taken < len(self._ends)

    def step(self, start: np.ndarray, take: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Where the next step ends: as it did before, or else by `take`."""
        if self.is_resumed and self._ends[self._taken].shape != start.shape:
            del self._ends[self._taken :]  # rounding has led this search another way
        if not self.is_resumed:
            self._ends.append(take(start))
            if time.monotonic() > self._saved_at + _SAVE_EVERY:
                self.save()
        self._taken += 1
        return self._ends[self._taken - 1]

    def save(self) -> None:
        """Save every finished step."""
        self._save({f"{_STEP}{k}": end for k, end in enumerate(self._ends)})
        self._saved_at = time.monotonic()
