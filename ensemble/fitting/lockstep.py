"""Many searches side by side, so that the points which they ask for are solved as one batch."""

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Generic, TypeVar

import numpy as np

Answer = TypeVar("Answer")
Outcome = TypeVar("Outcome")


def together(
    searches: Sequence[Callable[[Callable[[np.ndarray], Answer]], Outcome]],
    solve: Callable[[np.ndarray], Sequence[Answer]],
) -> list[Outcome]:
    """The outcome of each search, which is given the function that answers for one point.

    SciPy's optimisers call their function and cannot be stepped, so each waits in a thread. Only
    one runs at a time, in a fixed order, which makes every batch the same on every run.
    """
    every = waiting = [_Paused(search) for search in searches]
    try:
        while waiting := [paused for paused in waiting if paused.point is not None]:
            answers = solve(np.array([paused.point for paused in waiting]))
            for paused, answer in zip(waiting, answers, strict=True):
                paused.resume(answer)
        return [paused.outcome for paused in every]
    finally:
        for paused in every:
            paused.answers.put(None)


class _Paused(Generic[Answer, Outcome]):
    """A search that waits for the answer at `point`, or has its `outcome` if that is None."""

    outcome: Outcome

    def __init__(self, search: Callable[[Callable[[np.ndarray], Answer]], Outcome]) -> None:
        self.answers: SimpleQueue[Answer | None] = SimpleQueue()
        self._asked: SimpleQueue[np.ndarray | Exception | None] = SimpleQueue()
        threading.Thread(target=self._run, args=[search], daemon=True).start()
        self._wait()

    def _run(self, search: Callable[[Callable[[np.ndarray], Answer]], Outcome]) -> None:
        try:
            with np.errstate(all="ignore"):
                self.outcome = search(self._ask)
            self._asked.put(None)
        except Exception as error:
            self._asked.put(error)

    def _ask(self, point: np.ndarray) -> Answer:
        self._asked.put(point)
        answer = self.answers.get()
        if answer is None:
            raise InterruptedError
        return answer

    def _wait(self) -> None:
        asked = self._asked.get()
        if isinstance(asked, Exception):
            raise asked
        self.point = asked

    def resume(self, answer: Answer) -> None:
        self.answers.put(answer)
        self._wait()
