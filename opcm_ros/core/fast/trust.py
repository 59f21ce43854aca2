"""Whether the measured velocity is believed at present."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from opcm_ros.core.fast.audit import CLEAR_FIT, Audit

_FIRST_PROBATION, _LONGEST_PROBATION = 12, 200
_FIRST_GRACE, _LONGEST_GRACE = 3, 48
"""In windows. In a quick flight, a wrong mount can fit by chance for half the first probation."""
_EXPLAIN_EVERY = 4
_FORGIVEN_AFTER = 500
"""Windows without a rejection, after which the next one counts as the first."""


@dataclass
class Trust:
    """A rejected velocity is taken back when it has fitted for some windows in a row.

    A wrong mount fits some motions by chance, so each rejection triples that number.
    """

    rejection: str = ""
    """Why the velocity is not used; empty while it is."""
    _probation: int = 0
    _streak: int = 0
    _misfits: int = 0
    _grace: int = 0
    _spared: int = 0
    _reasons: Counter[str] = field(default_factory=Counter)

    def reject(self, audit: Audit) -> None:
        if self._streak > _FORGIVEN_AFTER:
            self._probation, self._reasons = 0, Counter()
        self._probation = min(3 * self._probation or _FIRST_PROBATION, _LONGEST_PROBATION)
        self._streak = 0
        self._explain(audit)

    def reconsider(self, audit: Audit) -> None:
        """Take in a window that was solved on events alone."""
        if audit.decisive:
            misfit = audit.misfit()
            self._streak = self._streak + 1 if misfit < CLEAR_FIT else 0
            self._misfits += misfit > 1
            if misfit > 1 and self._misfits % _EXPLAIN_EVERY == 0:
                self._explain(audit)
        if self._streak >= self._probation:
            self.rejection = ""

    def confirm(self) -> bool:
        """Take in a window that was solved with the velocity. Returns whether it may be doubted."""
        self._streak, self._spared = self._streak + 1, self._spared - 1
        return self._spared < 0

    def acquit(self) -> None:
        """A doubt came to nothing. Each costs a cold start, so the next has to wait longer."""
        self._grace = self._spared = min(2 * self._grace or _FIRST_GRACE, _LONGEST_GRACE)

    def _explain(self, audit: Audit) -> None:
        """One motion may suit several explanations, so the most frequent one is given."""
        self._reasons[audit.explain()] += 1
        self.rejection = self._reasons.most_common(1)[0][0]
