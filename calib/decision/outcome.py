"""What the effect is, and which way is better."""

from dataclasses import dataclass

from calib.errors import InputError


@dataclass(frozen=True)
class Outcome:
    """`effect` is "qalys" (more is better) or "dalys" (fewer is better); `unit` is singular."""

    effect: str
    unit: str

    @classmethod
    def named(cls, effect: str, unit: str | None = None) -> "Outcome":
        kind = str(effect).casefold()
        if kind not in ("qalys", "dalys"):
            raise InputError(
                "effect",
                f"'{effect}' does not say which way is better",
                "Use 'qalys' if more is better or 'dalys' if fewer is better.",
            )
        return cls(kind, unit or kind[:-1].upper())

    @property
    def sign(self) -> float:
        """What turns the effect into a benefit, of which more is better."""
        return 1.0 if self.effect == "qalys" else -1.0

    @property
    def units(self) -> str:
        """The plural: `QALYs`, `unfavourable outcomes`, `cases detected`, `years of life`."""
        noun, rest = self._noun_and_rest
        if noun.endswith("y") and noun[-2:-1] not in "aeiou":
            return f"{noun[:-1]}ies{rest}"
        return noun + ("" if noun.endswith("s") else "s") + rest

    @property
    def gain(self) -> str:
        """One unit of benefit: `QALY gained`, `DALY averted`."""
        return self.unit + self._verb

    @property
    def gains(self) -> str:
        return self.units + self._verb

    @property
    def direction(self) -> str:
        return f"{'more' if self.sign > 0 else 'fewer'} {self.units} are better"

    @property
    def _verb(self) -> str:
        if self.sign < 0:
            return " averted"
        return "" if self.unit.endswith("ed") else " gained"

    @property
    def _noun_and_rest(self) -> tuple[str, str]:
        words = self.unit.split(" ")
        trailing = (
            i for i, word in enumerate(words) if i and (word in ("of", "lost") or word[-2:] == "ed")
        )
        noun = " ".join(words[: next(trailing, len(words))])
        return noun, self.unit[len(noun) :]
