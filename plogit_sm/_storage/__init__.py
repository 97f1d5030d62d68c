"""Pickling as plain, versioned state, which later releases can go on reading."""

from typing import Any, TypeVar

from .._design.cohort import Cohort
from .._design.columns import Kind, Table
from .._design.expressions import Expression, Unavailable
from .._design.followup import FollowUp, People
from .._design.formula import Factor, Formula, Term
from .._design.grid import Grid
from .._design.specification import Specification, Strata
from .._design.study import Study
from .._design.time_models import TimeModel
from .._engine.layout import Group, Layout, Stratum
from .._engine.sample import Design, Sample, TimeTerms, WeightMatrix
from .codec import Decoder, Encoder, record

__all__ = ["FORMAT", "Saveable", "record"]

for _class in (
    Cohort, Design, Expression, Factor, FollowUp, Formula, Grid, Group, Kind, Layout, People,
    Sample, Specification, Strata, Stratum, Study, Table, Term, TimeModel, TimeTerms, Unavailable,
    WeightMatrix,
):  # fmt: skip
    record(_class)

FORMAT = 2
_Self = TypeVar("_Self", bound="Saveable")


class Saveable:
    """An object that `_restore` can rebuild from its `_state`, which is never changed in place."""

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> None:
        raise NotImplementedError

    @classmethod
    def _from_state(cls: type[_Self], state: dict[str, Any]) -> _Self:
        instance = cls.__new__(cls)
        instance._restore(state)
        return instance

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "state": Encoder(Saveable).encode(self._state())}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved["format"] > FORMAT:
            raise ValueError(
                f"This was saved in format {saved['format']}, and this release of plogit_sm reads "
                f"up to format {FORMAT}. Upgrade plogit_sm."
            )
        self._restore(Decoder().decode(saved["state"]))

    def __copy__(self: _Self) -> _Self:
        return self._from_state(self._state())

    def __deepcopy__(self: _Self, memo: dict[int, Any]) -> _Self:
        state = self._state()
        nested = {k: v.__deepcopy__(memo) for k, v in state.items() if isinstance(v, Saveable)}
        return self._from_state({**state, **nested})
