"""The cross-derivative D of the outcome's weighted score in a censoring model's coefficients.

With the outcome's weighted residual r_ik and design row z_ik, and the censoring model's hazard
lambda_il and design row v_il,

    D = sigma * sum_i sum_k sum_{l < k} (r_ik z_ik) (lambda_il v_il)'.

For a row of data i, which starts at the interval e_i and has the score psi_i, that has three parts:

1. The row is paired with itself over all l < k, as if its covariates had held from time 0.
2. The intervals before it starts are taken off: ``-psi_i sum_{l < e_i} lambda_il v_il'``.
3. Its own intervals l are paired with its person's later rows:
   ``(sum of their psi) lambda_il v_il'``.

Part 1 has a term for every pair of intervals. It is made cheap by expanding the hazard in a few
terms, ``lambda_il = sum_m B_im c_lm``. The sum over rows i then involves only B, and the sum over l
only c, so no matrix of outcome times x censoring times is needed.

See "Inverse probability weights" in docs/method.md.

In the shapes here, "steps", "causes", "covariates" and "modifiers" are the outcome model's,
unless they are called the censoring model's. A modifier is a multiplier of the time terms: 1,
or a covariate that they interact with. "Terms" are the m of the expansion, and "n" counts the
directions that D' is multiplied by.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array, Rows, chunks, row_products, running_total
from .._inference.influence import influence_chunks
from .._likelihood.evaluation import EvaluatedPiece
from .._likelihood.interpolation_engine import expand_loss_terms
from .._likelihood.likelihood import FittedRows, chain_to_time_coefficients
from .._likelihood.links import GRADIENT_ONLY, cell_odds
from .._likelihood.piece import Piece, cross_columns
from .fitted import RowHistories
from .piece_locator import PieceLocator, PlacedPiece

# D is formed and kept as a matrix only if it has at most this many entries.
_MAX_KEPT_ENTRIES = 2**22
# Directions are taken a few at a time, so that the rows' scores have about this many entries.
_SCORE_ENTRIES = 2**25
_MIN_DIRECTIONS = 4
# Rows that have no expansion are paired this many at a time.
_DIRECT_ROWS = 16
_CHUNK_ROWS = 8192


class CensoringCrossDerivative:
    """The cross-derivatives of one ``outcome`` in the denominator and numerator of an IPCW.

    Under disjoint time D can be too large to hold, so it is used through `transposed_times`.
    """

    def __init__(
        self,
        outcome: FittedRows,
        signed_models: list[tuple[int, PieceLocator]],
        histories: RowHistories,
    ) -> None:
        self._outcome = outcome
        self._histories = histories
        outcome_pieces = PieceLocator(outcome, len(histories.counts))
        self._models = [
            _PairedModel.of(sign, model, outcome_pieces) for sign, model in signed_models
        ]
        self._transposed_matrices: list[Array] | None = None

    def transposed_times(self, directions: Array) -> list[Array]:
        """Return ``D' @ directions`` for each model: (alpha, n), from (theta, n)."""
        n_theta, n_directions = directions.shape
        n_alpha = self._models[0].locator.n_coefficients
        # Forming D costs as much as n_theta directions, and makes all later products cheap.
        worth_forming = n_theta <= 2 * n_directions and n_theta * n_alpha <= _MAX_KEPT_ENTRIES
        if self._transposed_matrices is None and worth_forming:
            self._transposed_matrices = self._products(np.eye(n_theta))
        if self._transposed_matrices is None:
            return self._products(directions)
        return [matrix @ directions for matrix in self._transposed_matrices]

    def _products(self, directions: Array) -> list[Array]:
        n_directions = directions.shape[1]
        totals = [model.within_row_products(directions) for model in self._models]
        if self._histories.later_rows or any(model.has_delayed_entry for model in self._models):
            batch_size = max(_SCORE_ENTRIES // len(self._histories.counts), _MIN_DIRECTIONS)
            for batch in chunks(n_directions, batch_size):
                self._add_other_parts([total[:, batch] for total in totals], directions[:, batch])
        return [model.sign * total for model, total in zip(self._models, totals, strict=True)]

    def _add_other_parts(self, totals: list[Array], directions: Array) -> None:
        """Add parts 2 and 3 to each model's total."""
        n_directions = directions.shape[1]
        scores = np.zeros((len(self._histories.counts), n_directions))
        for rows, values in influence_chunks(self._outcome.scores(directions), n_directions):
            scores[rows] = values
        for model, total in zip(self._models, totals, strict=True):
            total -= model.hazard_products(scores, before_entry=True)
        if self._histories.later_rows:
            later_scores = self._histories.total_of_later_rows(scores)
            for model, total in zip(self._models, totals, strict=True):
                total += model.hazard_products(later_scores, before_entry=False)


@dataclass(frozen=True)
class _ExpandedHazard:
    """The hazard ``lambda_il = sum_m B_im c_lm`` of some rows in one piece of a censoring model.

    Attributes
    ----------
    censoring : PlacedPiece
    positions : (rows,) int
        The rows' positions in that piece.
    basis : (rows, terms)
        B_im.
    coefficients : (censoring steps, terms)
        c_lm, for as many steps as the rows need.
    """

    censoring: PlacedPiece
    positions: Array
    basis: Array
    coefficients: Array

    @classmethod
    def exact(cls, censoring: PlacedPiece, positions: Array) -> "_ExpandedHazard":
        """Give each row a term of its own, so that B is the identity and c is the hazard."""
        model = censoring.evaluation
        rows = model.take(positions)
        step_predictor = model.step_predictor[: rows.piece.last.max()]
        odds, _ = cell_odds(rows.row_predictor, rows.piece.modifiers, step_predictor)
        hazard = model.loss.without_event(odds, 1).gradient[0]
        return cls(censoring, positions, np.eye(len(positions)), hazard.T)


@dataclass
class _PairedModel:
    """One censoring model, with its rows matched to the same rows in the outcome's model.

    Attributes
    ----------
    sign : int
        Its sigma.
    locator, outcome_pieces : PieceLocator
        The pieces of this model, and those of the outcome's.
    pair_sums : list of _PairSums
        Part 1 for the rows whose hazard could be expanded.
    unexpanded : list of (PlacedPiece, positions)
        The other rows. Their sums would take too much memory to keep.
    """

    sign: int
    locator: PieceLocator
    outcome_pieces: PieceLocator
    pair_sums: list["_PairSums"] = field(default_factory=list)
    unexpanded: list[tuple[PlacedPiece, Array]] = field(default_factory=list)

    @classmethod
    def of(cls, sign: int, locator: PieceLocator, outcome_pieces: PieceLocator) -> "_PairedModel":
        paired = cls(sign, locator, outcome_pieces)
        for censoring in locator.pieces:
            model = censoring.evaluation
            panels = expand_loss_terms(
                model.piece,
                model.loss,
                model.row_predictor,
                model.step_predictor,
                GRADIENT_ONLY,
                only_if_cheaper=False,
            )
            for positions, expansion in panels:
                if expansion is None:
                    paired.unexpanded.append((censoring, positions))
                    continue
                basis = expansion.basis(slice(None)).T
                hazard = _ExpandedHazard(censoring, positions, basis, expansion.coefficients[:, 0])
                paired.pair_sums += paired._pair_with_outcome(hazard)
        return paired

    @property
    def has_delayed_entry(self) -> bool:
        return any(placed.evaluation.piece.has_delayed_entry for placed in self.locator.pieces)

    def _pair_with_outcome(self, hazard: _ExpandedHazard) -> Iterator["_PairSums"]:
        """Split some rows by the outcome's pieces, and make the sums for each."""
        rows = hazard.censoring.evaluation.piece.rows[hazard.positions]
        for located in self.outcome_pieces.find(rows):
            # A piece's rows must stay in its own order.
            order = np.argsort(located.positions)
            members = located.members[order]
            same_rows = _ExpandedHazard(
                censoring=hazard.censoring,
                positions=hazard.positions[members],
                basis=hazard.basis[members],
                coefficients=hazard.coefficients,
            )
            outcome = PlacedPiece(located.evaluation, located.beta, located.gamma)
            yield _PairSums.of(outcome, located.positions[order], same_rows)

    def within_row_products(self, directions: Array) -> Array:
        """Return part 1 of ``D' @ directions``, without its sign, as (alpha, n)."""
        total = np.zeros((self.locator.n_coefficients, directions.shape[1]))
        for sums in self.pair_sums:
            sums.add_product(total, directions)
        for censoring, positions in self.unexpanded:
            for chunk in chunks(len(positions), _DIRECT_ROWS):
                hazard = _ExpandedHazard.exact(censoring, positions[chunk])
                for sums in self._pair_with_outcome(hazard):
                    sums.add_product(total, directions)
        return total

    def hazard_products(self, values: Array, before_entry: bool) -> Array:
        """Return ``sum_i (sum_l lambda_il v_il) values_i'`` as (alpha, n), from (rows, n).

        The steps l are those in which row i is uncensored, or else those ``before_entry``.
        """
        n_directions = values.shape[1]
        total = np.zeros((self.locator.n_coefficients, n_directions))
        for evaluation, beta, gamma in self.locator.pieces:
            members, uncensored = evaluation.survival_only(before_entry)
            if len(members):
                by_covariate, by_step = uncensored.gradient_products(values)
                by_time_term = chain_to_time_coefficients(uncensored.piece.time_table, by_step)
                total[beta] += by_covariate
                total[gamma] += by_time_term.reshape(-1, n_directions)
        return total


@dataclass
class _PairSums:
    """Part 1 of D, for rows that share a piece of the outcome's model and an expansion of c.

    D has a block for each pair of the two models' covariates (beta) and time terms (gamma). The
    blocks for the censoring model's covariates are small, and are kept. Those for its time terms
    may be large, so only their sums over rows are kept, and `add_product` sums over k and l.

    Attributes
    ----------
    outcome, censoring : PlacedPiece
    hazard_coefficients : (censoring steps, terms)
        c_lm.
    beta_block, gamma_block : (beta, censoring covariates), (gamma, censoring covariates)
        D for the outcome's beta and gamma, in the coefficients of the censoring covariates.
    residual_sums : (steps, causes, terms, censoring modifiers, columns)
        ``sum_i r_ik B_im`` times each of the row's censoring modifiers, times each of its
        `cross_columns`. Those are 1, the outcome's covariates, and its other modifiers.
    """

    outcome: PlacedPiece
    censoring: PlacedPiece
    hazard_coefficients: Array
    beta_block: Array
    gamma_block: Array
    residual_sums: Array

    @classmethod
    def of(cls, outcome: PlacedPiece, positions: Array, hazard: _ExpandedHazard) -> "_PairSums":
        """Sum over the rows at these ``positions`` of the outcome, which ``hazard`` is for."""
        rows = outcome.evaluation
        if len(positions) < len(rows.piece.rows):
            rows = rows.take(positions)
        piece = rows.piece
        censoring_piece = hazard.censoring.evaluation.piece
        covariates = censoring_piece.exog[hazard.positions, 1:]
        residual_sums, covariate_sums = _sum_residuals_over_rows(rows, hazard, covariates)

        # C_km = sum_{l < k} c_lm, so that sum_{l < k} lambda_il = sum_m B_im C_km: (steps, terms).
        censoring_intervals = censoring_piece.intervals[: len(hazard.coefficients)]
        n_steps_before = np.searchsorted(censoring_intervals, piece.intervals)
        cumulative = running_total(hazard.coefficients.T).T[n_steps_before]

        by_step = np.einsum("km,kjmdq->kjdq", cumulative, covariate_sums)
        gamma_block = chain_to_time_coefficients(piece.time_table, by_step)
        beta_block = _covariates_block(rows, hazard.basis, cumulative, covariates)
        n_steps_reached = int(piece.last.max()) + 1
        return cls(
            outcome=outcome,
            censoring=hazard.censoring,
            hazard_coefficients=hazard.coefficients,
            beta_block=_merge_first_axes(beta_block),
            gamma_block=_merge_first_axes(gamma_block),
            residual_sums=residual_sums[:n_steps_reached].copy(),
        )

    def add_product(self, total: Array, directions: Array) -> None:
        """Add these rows' ``D' @ directions`` to ``total``, which has the shape (alpha, n)."""
        beta_directions = directions[self.outcome.beta]
        gamma_directions = directions[self.outcome.gamma]
        if not (beta_directions.any() or gamma_directions.any()):
            return
        total[self.censoring.beta] += (
            self.beta_block.T @ beta_directions + self.gamma_block.T @ gamma_directions
        )
        total[self.censoring.gamma] += self._time_product(beta_directions, gamma_directions)

    def _time_product(self, beta_directions: Array, gamma_directions: Array) -> Array:
        """Return the product for the censoring model's time terms: (censoring gamma, n).

        For a direction u, censoring step l gets ``sum_m c_lm sum_{k > l} sum_i r_ik B_im z_ik' u``.
        """
        piece = self.outcome.evaluation.piece
        censoring = self.censoring.evaluation
        n_steps, _, n_terms, n_censoring_modifiers, _ = self.residual_sums.shape
        n_censoring_steps = len(self.hazard_coefficients)
        n_directions = gamma_directions.shape[1]
        step_directions = self._directions_by_step(piece, gamma_directions)
        covariate_columns = slice(1, piece.exog.shape[1])
        # The first step k of the outcome that comes after each censoring step l.
        next_step = np.searchsorted(
            piece.intervals[:n_steps], censoring.piece.intervals[:n_censoring_steps], "right"
        )

        # The second axis is for causes, of which a censoring model has one.
        by_censoring_step = np.zeros(
            (len(censoring.step_predictor), 1, n_censoring_modifiers, n_directions)
        )
        from_step_on = np.zeros((n_steps + 1, n_directions))
        for term, modifier in np.ndindex(n_terms, n_censoring_modifiers):
            sums = self.residual_sums[:, :, term, modifier]
            covariate_sums = sums[..., covariate_columns].reshape(n_steps, -1)
            time_sums = np.delete(sums, covariate_columns, axis=2)
            at_step = covariate_sums @ beta_directions
            at_step += np.einsum("kjd,kjdn->kn", time_sums, step_directions)
            np.cumsum(at_step[::-1], axis=0, out=from_step_on[-2::-1])
            by_censoring_step[:n_censoring_steps, 0, modifier] += (
                self.hazard_coefficients[:, term, None] * from_step_on[next_step]
            )
        by_time_term = chain_to_time_coefficients(censoring.piece.time_table, by_censoring_step)
        return by_time_term.reshape(-1, n_directions)

    def _directions_by_step(self, piece: Piece, gamma_directions: Array) -> Array:
        """Return s_k times the directions in gamma, as (steps, causes, modifiers, n)."""
        n_steps, n_causes = self.residual_sums.shape[:2]
        n_directions = gamma_directions.shape[1]
        if piece.time_table is None:
            # Under disjoint time each step has a coefficient of its own.
            return gamma_directions.reshape(-1, n_causes, 1, n_directions)[:n_steps]
        by_cause = gamma_directions.reshape(n_causes, -1, n_directions)
        return piece.time_table[:n_steps, None] @ by_cause


def _sum_residuals_over_rows(
    rows: EvaluatedPiece, hazard: _ExpandedHazard, covariates: Array
) -> tuple[Array, Array]:
    """Total ``r_ik B_im`` over the rows i, times two sets of columns, in one sweep of the cells.

    Parameters
    ----------
    rows : EvaluatedPiece
        The rows in the outcome's model.
    covariates : (rows, censoring covariates)

    Returns
    -------
    residual_sums : (steps, causes, terms, censoring modifiers, columns)
        The columns are the outcome's `cross_columns`.
    covariate_sums : (steps, causes, terms, modifiers, censoring covariates)
    """
    piece = rows.piece
    n_steps, n_causes, n_modifiers = rows.step_predictor.shape
    n_terms = hazard.basis.shape[1]
    censoring_modifiers = _take(hazard.censoring.evaluation.piece.modifiers, hazard.positions)
    n_censoring_modifiers = 1 if censoring_modifiers is None else censoring_modifiers.shape[1]
    n_columns = piece.exog.shape[1] + n_modifiers - 1
    residual_shape = (n_terms, n_censoring_modifiers, n_columns)
    covariate_shape = (n_terms, n_modifiers, covariates.shape[1])

    def columns_of(some: Rows) -> Array:
        basis = hazard.basis[some]
        return np.hstack(
            [
                row_products(basis, _take(censoring_modifiers, some), cross_columns(piece, some)),
                row_products(basis, _take(piece.modifiers, some), covariates[some]),
            ]
        )

    split = math.prod(residual_shape)
    _, gradient_sums = rows.gradient_totals(columns_of, split + math.prod(covariate_shape))
    # The residual r is minus the gradient of the weighted loss.
    sums = -gradient_sums
    residual_sums = sums[..., :split].reshape(n_steps, n_causes, *residual_shape)
    covariate_sums = sums[..., split:].reshape(n_steps, n_causes, *covariate_shape)
    return residual_sums, covariate_sums


def _covariates_block(
    rows: EvaluatedPiece, basis: Array, cumulative: Array, covariates: Array
) -> Array:
    """Return the block of D for both models' covariates.

    It is ``sum_i x_i (sum_m B_im sum_k r_ik C_km)`` times the row's censoring covariates.

    Parameters
    ----------
    basis : (rows, terms)
        B_im.
    cumulative : (steps, terms)
        C_km.
    covariates : (rows, censoring covariates)

    Returns
    -------
    (causes, covariates, censoring covariates)
    """
    exog = rows.piece.exog
    n_steps, n_causes, n_modifiers = rows.step_predictor.shape
    n_terms = basis.shape[1]
    block = np.zeros((n_causes, exog.shape[1] - 1, covariates.shape[1]))
    if not block.size:
        return block
    # The projector gives each row's sum_k -r_ik C_km, for each cause and term.
    directions = np.zeros((n_steps, n_causes, n_modifiers, n_causes * n_terms))
    directions[:, :, 0] = np.kron(np.eye(n_causes), cumulative[:, None])
    project = rows.gradient_projector(directions)
    for chunk in chunks(len(exog), _CHUNK_ROWS):
        by_term = project(np.arange(chunk.start, chunk.stop)).reshape(-1, n_causes, n_terms)
        by_row = np.einsum("ijm,im->ji", by_term, basis[chunk])
        block -= exog[chunk, 1:].T @ (by_row[:, :, None] * covariates[chunk])
    return block


def _merge_first_axes(block: Array) -> Array:
    # The length is spelt out, because reshape cannot infer it for an empty array.
    return block.reshape(block.shape[0] * block.shape[1], block.shape[2])


def _take(modifiers: Array | None, rows: Rows) -> Array | None:
    return None if modifiers is None else modifiers[rows]
