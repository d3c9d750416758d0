"""The dialogs that a user agent has open."""

from collections import Counter
from collections.abc import Iterable, Iterator

from vadmux.sip.dialog import Dialog
from vadmux.sip.messages import Request
from vadmux.sip.registrar import uncount


class DialogTable:
    """The open dialogs, by their identifiers and by their legs. A leg has several while a ring group rings.

    `hosts` counts the dialogs that each host takes part in.
    """

    def __init__(self) -> None:
        self.hosts: Counter[str] = Counter()
        self._by_key: dict[tuple[str, str], Dialog] = {}
        self._by_leg: dict[int, list[Dialog]] = {}

    def __len__(self) -> int:
        return len(self._by_key)

    def __iter__(self) -> Iterator[Dialog]:
        """Dialogs may be removed meanwhile."""
        return iter(list(self._by_key.values()))

    def of_legs(self, legs: Iterable[int]) -> list[Dialog]:
        return [dialog for leg in legs for dialog in self._by_leg.get(leg, ())]

    def find(self, request: Request) -> Dialog | None:
        """The one with the request's Call-ID and both of its tags."""
        dialog = self._by_key.get((request.call_id, request.to_address.tag))
        return dialog if dialog and dialog.is_for(request) else None

    def add(self, dialog: Dialog) -> None:
        self._by_key[dialog.key] = dialog
        self._by_leg.setdefault(dialog.leg, []).append(dialog)
        self.hosts.update(dialog.hosts)

    def remove(self, dialog: Dialog) -> None:
        if self._by_key.pop(dialog.key, None):
            uncount(self.hosts, dialog.hosts)
            self._by_leg[dialog.leg].remove(dialog)
            if not self._by_leg[dialog.leg]:
                del self._by_leg[dialog.leg]
