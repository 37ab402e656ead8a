"""Working something out from headers only once, for as long as the cards that it reads stay."""

import threading
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter
from typing import Any, Generic, TypeVar

from .header import RawHeader

T = TypeVar("T")

_MOST_KEPT = 256  # Enough for the tags of a cycle in each of a night's set-ups.


class _Answers:
    """The answers for headers of one layout, by the text of every card that any has read."""

    def __init__(self, count: int):
        self.spans: list[set[tuple[int, int]]] = [set() for _ in range(count)]
        self.getters: list[Callable[[str], Any]] = [itemgetter(slice(0))] * count
        self.known: dict[Hashable, tuple[Any]] = {}

    def key(self, headers: Sequence[RawHeader]) -> Hashable:
        return tuple([get(each.text) for get, each in zip(self.getters, headers, strict=True)])

    def heed(self, read: Sequence[set[tuple[int, int]]]) -> None:
        """Watch some more cards. The answers so far did not note those, and are forgotten."""
        for index, spans in enumerate(read):
            if not spans <= self.spans[index]:
                self.spans[index] |= spans
                self.getters[index] = itemgetter(*(slice(*span) for span in self.spans[index]))
                self.known.clear()


class Recall(Generic[T]):
    """The remembered answers to one question about headers.

    The files of a camera repeat nearly all their cards, and with one file a frame, interpreting
    them again would take several times as long as summing the frames.
    """

    def __init__(self) -> None:
        self._by_layout: dict[Hashable, _Answers] = {}
        self._lock = threading.Lock()

    def __call__(
        self, headers: Sequence[RawHeader], work_out: Callable[[], T], *more: Hashable
    ) -> T:
        """Return what `work_out` does, which may depend only on these `headers` and on `more`."""
        if headers[0].read is not None:
            return work_out()  # Another question is being answered, and must see what is read.
        layout = *[header.layout for header in headers], *more
        if (answers := self._by_layout.get(layout)) is None:
            if len(self._by_layout) >= _MOST_KEPT:
                self._by_layout.clear()
            answers = self._by_layout[layout] = _Answers(len(headers))
        elif known := answers.known.get(answers.key(headers)):
            return known[0]
        read = {id(header): set[tuple[int, int]]() for header in headers}
        try:
            for header in headers:
                header.read = read[id(header)]
            answer = work_out()
        finally:
            for header in headers:
                header.read = None
        with self._lock:
            answers.heed([read[id(header)] for header in headers])
            if len(answers.known) >= _MOST_KEPT:
                answers.known.clear()
            answers.known[answers.key(headers)] = (answer,)
        return answer
