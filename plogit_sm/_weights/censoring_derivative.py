"""How the outcome's weighted score moves with the coefficients of a censoring model.

A log weight at interval k has the derivative ``sum over l < k of g_l z_l``, with ``g`` the
censoring model's slope and ``z`` its design row. So we total ``residual_k x_k g_l z_l'`` over every
pair l < k within a person. First each row is paired with itself, as if its values had held from
time 0. Expanding ``g`` in a few terms turns that into sums by step, with no matrix of pairs. Then
the time before a row's start is taken off, and the person's earlier rows are put in.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from .._arrays import Array, Rows, chunks, row_products, running_total
from .._chebyshev.expansion import ChebyshevExpansion
from .._inference.influence import influence_chunks
from .._likelihood.evaluation import EvaluatedPiece
from .._likelihood.interpolation_engine import expand_loss_terms
from .._likelihood.likelihood import FittedRows, chain_to_time_coefficients
from .._likelihood.links import cell_odds
from .._likelihood.piece import cross_columns
from .piece_locator import PieceLocator
from .row_histories import RowHistories

_SCORE_ENTRIES = 2**25
_KEPT_ENTRIES = 2**22
_DIRECT_ROWS = 16


_Entry = tuple[EvaluatedPiece, slice, slice]


@dataclass
class _Pairs:
    """Rows of one outcome piece, paired with themselves in one panel of a censoring piece.

    ``slopes`` expands the censoring slope, as steps x terms. ``by_step`` totals the residuals times
    those terms, the censoring tracks and `cross_columns`. ``shared`` and ``local`` are the
    outcome's coefficients x the censoring covariates.
    """

    outcome: _Entry
    censoring: _Entry
    slopes: Array
    by_step: Array
    shared: Array
    local: Array

    def add_to(self, total: Array, directions: Array) -> None:
        (left, *own), (right, right_shared, right_local) = self.outcome, self.censoring
        shared, local = (directions[span] for span in own)
        if not (shared.any() or local.any()):
            return
        total[right_shared] += self.shared.T @ shared + self.local.T @ local
        (n_steps, n_causes, *_), table, width = (
            self.by_step.shape,
            left.piece.time_table,
            local.shape[1],
        )
        if table is None:
            over_time = local.reshape(-1, n_causes, 1, width)[:n_steps]
        else:
            over_time = table[:n_steps, None] @ local.reshape(n_causes, -1, width)
        covariates, count = slice(1, left.piece.exog.shape[1]), len(self.slopes)
        following = np.searchsorted(
            left.piece.intervals[:n_steps], right.piece.intervals[:count], "right"
        )
        moved = np.zeros((len(right.step_predictor), 1, self.by_step.shape[3], width))
        later = np.zeros((n_steps + 1, width))
        for term, track in np.ndindex(self.by_step.shape[2:4]):
            sums = self.by_step[:, :, term, track]
            cells = sums[..., covariates].reshape(n_steps, -1) @ shared
            cells += np.einsum("kjd,kjdm->km", np.delete(sums, covariates, axis=2), over_time)
            np.cumsum(cells[::-1], axis=0, out=later[-2::-1])
            moved[:count, 0, track] += self.slopes[:, term, None] * later[following]
        total[right_local] += chain_to_time_coefficients(right.piece.time_table, moved).reshape(
            -1, width
        )


def _pair(
    outcome: _Entry, censoring: _Entry, own: Array, theirs: Array, basis: Array, slopes: Array
) -> _Pairs:
    """Pair the rows at ``own`` and ``theirs`` in the two pieces; ``basis`` is rows x terms."""
    whole = len(own) == len(outcome[0].piece.rows)
    left, right = outcome[0] if whole else outcome[0].take(own), censoring[0].piece
    piece, (n_steps, n_causes, n_tracks), n_terms = (
        left.piece,
        left.step_predictor.shape,
        basis.shape[1],
    )
    covariates = right.exog[theirs, 1:]
    tracks = None if right.modifiers is None else right.modifiers[theirs]
    shapes = [
        (n_terms, 1 if tracks is None else tracks.shape[1], piece.exog.shape[1] + n_tracks - 1),
        (n_terms, n_tracks, covariates.shape[1]),
    ]
    widths = [int(np.prod(shape)) for shape in shapes]

    def columns(rows: Rows) -> Array:
        mine, its = (None if own is None else own[rows] for own in (piece.modifiers, tracks))
        products = (its, cross_columns(piece, rows)), (mine, covariates[rows])
        return np.hstack([row_products(basis[rows], *factors) for factors in products])

    totals = np.split(-left.gradient_totals(columns, sum(widths))[1], widths[:1], axis=2)
    by_step, paired = (
        t.reshape(n_steps, n_causes, *s) for t, s in zip(totals, shapes, strict=True)
    )
    earlier = np.searchsorted(right.intervals[: len(slopes)], piece.intervals)
    running = running_total(slopes.T).T[earlier]
    local = chain_to_time_coefficients(
        piece.time_table, np.einsum("ks,kjsdq->kjdq", running, paired)
    )
    shared = np.zeros((n_causes, piece.exog.shape[1] - 1, covariates.shape[1]))
    if shared.size:
        directions = np.zeros((n_steps, n_causes, n_tracks, n_causes * n_terms))
        directions[:, :, 0] = np.kron(np.eye(n_causes), running[:, None])
        project = left.gradient_projector(directions)
        for part in chunks(len(own), 8192):
            sums = project(np.arange(part.start, part.stop)).reshape(-1, n_causes, n_terms)
            by_row = np.einsum("njs,ns->jn", sums, basis[part])
            shared -= piece.exog[part, 1:].T @ (by_row[:, :, None] * covariates[part])
    size, reached = covariates.shape[1], int(piece.last.max()) + 1
    shared, local = (m.reshape(m.shape[0] * m.shape[1], size) for m in (shared, local))
    return _Pairs(outcome, censoring, slopes, by_step[:reached].copy(), shared, local)


class CensoringCrossDerivative:
    """The derivative of an ``outcome``'s score in the coefficients of signed censoring models."""

    def __init__(
        self, outcome: FittedRows, models: list[tuple[int, PieceLocator]], histories: RowHistories
    ) -> None:
        self.outcome, self.models, self.histories = outcome, models, histories
        self.side = PieceLocator(outcome, len(histories.counts))
        self.matrices: list[Array] | None = None
        self.pairs: list[list[_Pairs]] = [[] for _ in models]
        self.direct: list[list[tuple[_Entry, Array]]] = [[] for _ in models]
        for (_, model), pairs, direct in zip(models, self.pairs, self.direct, strict=True):
            for entry in model.entries:
                for members, expansion in _slope_expansions(entry[0]):
                    if expansion is None:
                        direct.append((entry, members))
                    else:
                        basis, slopes = expansion.basis(slice(None)), expansion.coefficients[:, 0]
                        pairs += self._pairs(entry, members, basis.T, slopes)

    def _pairs(
        self, censoring: _Entry, members: Array, basis: Array, slopes: Array
    ) -> Iterator[_Pairs]:
        for left, shared, local, found, positions in self.side.find(
            censoring[0].piece.rows[members]
        ):
            order = np.argsort(positions)
            found, own = found[order], positions[order]
            yield _pair((left, shared, local), censoring, own, members[found], basis[found], slopes)

    def _direct_pairs(self, censoring: _Entry, members: Array) -> Iterator[_Pairs]:
        """Rows that no expansion serves are each a term of their own."""
        model = censoring[0]
        for part in chunks(len(members), _DIRECT_ROWS):
            own = model.take(members[part])
            odds, _ = cell_odds(
                own.row_predictor, own.piece.modifiers, model.step_predictor[: own.piece.last.max()]
            )
            slopes = model.loss.without_event(odds, 1).gradient[0].T
            yield from self._pairs(censoring, members[part], np.eye(slopes.shape[1]), slopes)

    def times(self, directions: Array) -> list[Array]:
        """Return, for each model, its coefficients x the columns of ``directions``."""
        size, width = directions.shape
        if (
            self.matrices is None
            and size <= 2 * width
            and size * self.models[0][1].n_coefficients <= _KEPT_ENTRIES
        ):
            self.matrices = self._computed(np.eye(size))
        if self.matrices is None:
            return self._computed(directions)
        return [matrix @ directions for matrix in self.matrices]

    def _computed(self, directions: Array) -> list[Array]:
        totals = [np.zeros((model.n_coefficients, directions.shape[1])) for _, model in self.models]
        for total, pairs, direct in zip(totals, self.pairs, self.direct, strict=True):
            for own in chain(pairs, *(self._direct_pairs(*rows) for rows in direct)):
                own.add_to(total, directions)
        delayed = any(
            own.piece.has_delayed_entry for _, model in self.models for own, _, _ in model.entries
        )
        if delayed or self.histories.generations:
            length = max(_SCORE_ENTRIES // len(self.histories.counts), 4)
            for part in chunks(directions.shape[1], length):
                self._add_histories([total[:, part] for total in totals], directions[:, part])
        return [sign * total for (sign, _), total in zip(self.models, totals, strict=True)]

    def _add_histories(self, totals: list[Array], directions: Array) -> None:
        scores = np.zeros((len(self.histories.counts), directions.shape[1]))
        for rows, own in influence_chunks(self.outcome.scores(directions), directions.shape[1]):
            scores[rows] = -own
        self._add_spans(totals, scores, before_entry=True)
        if self.histories.generations:
            self._add_spans(totals, -self.histories.ahead(scores), before_entry=False)

    def _add_spans(self, totals: list[Array], values: Array, before_entry: bool) -> None:
        """Add each row's ``values`` times the derivative of its losses, in its span or before."""
        for (_, model), total in zip(self.models, totals, strict=True):
            for evaluation, shared, local in model.entries:
                members, span = evaluation.survival_only(before_entry)
                if len(members):
                    covariates, by_step = span.gradient_products(values)
                    total[shared] += covariates
                    total[local] += chain_to_time_coefficients(
                        span.piece.time_table, by_step
                    ).reshape(-1, values.shape[1])


def _slope_expansions(model: EvaluatedPiece) -> Iterator[tuple[Array, ChebyshevExpansion | None]]:
    return expand_loss_terms(
        model.piece,
        model.loss,
        model.row_predictor,
        model.step_predictor,
        range(1, 2),
        only_if_cheaper=False,
    )
