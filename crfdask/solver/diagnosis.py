"""What was found wrong with an image."""

from dataclasses import dataclass
from typing import Any, Self

from crfdask.errors import InputError
from crfdask.solver.operations.restore import kind_of
from crfdask.solver.recipe import Recipe
from crfdask.stored import Json


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it for plain words.

    Examples
    --------
    >>> found = crfdask.diagnose(np.zeros((64, 64)))
    >>> print(crfdask.Diagnosis.from_dict(found.to_dict()))
    stripes: none found
    spots: none found
    noise: no measurable noise
    """

    _recipe: Recipe

    @property
    def found(self) -> tuple[str, ...]:
        """The kinds of damage that were found, in the order in which they are mended."""
        return tuple(
            kind_of(step.name)
            for step in self._recipe.steps
            if kind_of(step.name) != "noise" or any(one.noise.sigma for one in step.restorers)
        )

    @property
    def doubts(self) -> tuple[str, ...]:
        """What is left alone or mended gently out of doubt, why, and the option that overrules."""
        return tuple(one.line() for one in self._recipe.doubts)

    def __str__(self) -> str:
        return "\n".join(self._recipe.describe(kind_of))

    def __repr__(self) -> str:
        return f"<Diagnosis: {', '.join(self.found) or 'nothing found'}>"

    def to_dict(self) -> Json:
        """Return JSON values: ``found``, ``description``, ``doubts``, ``evidence`` and more."""
        words = {"found": list(self.found), "description": str(self).splitlines()}
        evidence = [one.to_dict() for one in self._recipe.evidence]
        weighed = {"doubts": self._recipe.report()["doubts"], "evidence": evidence}
        return self._recipe.to_dict() | words | weighed

    @classmethod
    def from_dict(cls, values: Any) -> Self:
        """Undo `to_dict`."""
        if not isinstance(values, dict) or not {"format_version", "recipe"} <= set(values):
            raise InputError(
                "This is not a diagnosis. Make one with crfdask.diagnose(...).to_dict()."
            )
        return cls(Recipe.from_dict(values))
