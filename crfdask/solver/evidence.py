"""What a finder measured, how sure it is, and why."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from crfdask.stored import Json, stored

LIKELY = 0.5
"""The confidence from which damage is mended."""
_WORTH_A_WORD = 0.1  # With less confidence the picture is taken to be sound, and is not in doubt.
_LOG_ODDS_WHEN_SURE = 3.0

FOUND, GENTLE, LEFT, ABSENT, OFFERED = "found", "gentle", "left", "absent", "offered"
_DONE = {GENTLE: "mended gently", LEFT: "left alone"}


class Sign(NamedTuple):
    """One measurement, the support that it gives to damage from 0 to 1, and its objection."""

    name: str
    value: float
    support: float
    objection: str


def sign(name: str, value: float, even: float, sure: float, objection: str) -> Sign:
    """Weigh a value: the odds of damage are even at one figure, and twenty to one at the other."""
    log_odds = _LOG_ODDS_WHEN_SURE * (value - even) / (sure - even)
    return Sign(name, value, chance(log_odds), objection)


def chance(log_odds: float) -> float:
    """Return the probability that has these odds."""
    return 0.5 + math.tanh(log_odds / 2) / 2


def weakest(signs: Iterable[Sign]) -> Sign:
    """Return the sign that gives least support. Damage is no surer than that."""
    return min(signs, key=lambda one: one.support)


@stored("Evidence")
@dataclass(frozen=True)
class Evidence:
    """A finder's verdict on one kind of damage, in some bands or else in all.

    Attributes
    ----------
    outcome : {"found", "gentle", "left", "absent", "offered"}
        It is mended; mended only in part, or not at all, out of doubt; not there; or there, and
        mended only on request.
    overrule : str
        The option that mends it in spite of a doubt, if there is a better one than ``--insist``.
    """

    damage: str
    outcome: str
    confidence: float
    reason: str
    measured: tuple[tuple[str, float], ...] = ()
    bands: tuple[int, ...] = ()
    overrule: str = ""

    @classmethod
    def of(cls, damage: str, signs: Sequence[Sign], reason: str, band: int | None = None) -> Self:
        """Weigh signs that must all hold. The reason is given if they do."""
        least = weakest(signs)
        outcome = FOUND if least.support >= LIKELY else LEFT
        return cls(
            damage,
            outcome if least.support >= _WORTH_A_WORD else ABSENT,
            round(least.support, 2),
            reason if outcome == FOUND else least.objection,
            figures((one.name, one.value) for one in signs),
            () if band is None else (band,),
        )

    @classmethod
    def none(cls, damage: str, reason: str) -> Self:
        """Say that there was nothing to weigh."""
        return cls(damage, ABSENT, 0.0, reason)

    @property
    def is_doubt(self) -> bool:
        """Whether less is done than the measurement alone would call for."""
        return self.outcome in (*_DONE, OFFERED)

    def insisted(self) -> Self:
        """Return it as the user overruled it."""
        return replace(self, outcome=FOUND) if self.is_doubt else self

    def line(self) -> str:
        """Say what was held back, why, and how to overrule that."""
        if self.outcome == OFFERED:
            return f"{self.damage}: {self.reason}. To remove it, use {self.option}"
        numbers = ", ".join(str(band + 1) for band in self.bands)
        where = f" in band{'s' * (len(self.bands) > 1)} {numbers}" * bool(numbers)
        done = f"{self.damage}: unsure{where}, so {_DONE[self.outcome]}"
        return f"{done}: {self.reason}. Overrule with {self.option}"

    @property
    def option(self) -> str:
        """The option that overrules a doubt."""
        return self.overrule or f"restore --insist {self.damage}"

    def to_dict(self) -> Json:
        """Return what ``--json`` prints of it."""
        return {
            "kind": self.damage,
            "bands": [band + 1 for band in self.bands],
            "outcome": self.outcome,
            "confidence": self.confidence,
            "reason": self.reason,
            "measured": dict(self.measured),
            "overrule": self.option if self.is_doubt else None,
        }


def figures(pairs: Iterable[tuple[str, float]]) -> tuple[tuple[str, float], ...]:
    """Return measurements with three digits, which is all that they have."""
    return tuple((name, float(f"{value:.3g}")) for name, value in pairs if math.isfinite(value))


def doubts_among(evidence: Iterable[Evidence]) -> list[Evidence]:
    """Return the doubts, with those that differ only in their bands as one."""
    alike: dict[tuple[str, ...], Evidence] = {}
    for one in evidence:
        if one.is_doubt:
            first = alike.setdefault(key := (one.damage, one.outcome, one.reason, one.option), one)
            alike[key] = replace(first, bands=tuple(sorted({*first.bands, *one.bands})))
    return list(alike.values())
