"""A family's draws as arrays, where rows belong to subjects or their weights depend on covariates.

Without subjects, each row is its own. A subject's log terms are its log weights, plus the sum over
its rows of the components' log densities. Whatever comes with no covariates, such as a density, is
for a subject picked at random: a mixture whose weights are the mean of the subjects' weights.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_mixml._core.frames import as_frame, has_index, named_columns, with_columns
from pymc_mixml._numerics.averages import log_sum
from pymc_mixml._workflow.family.fitted import FamilyFit
from pymc_mixml._workflow.fitted import LogDensity, NewRows, OwnRows, Rows, are_empty
from pymc_mixml._workflow.responsibilities import Responsibilities, normalised
from pymc_mixml.families._covariates import COVARIATES
from pymc_mixml.families._subjects import SUBJECT, Subjects
from pymc_mixml.families._variables import Variables, beside

# Entries of the tables that are held at once.
_HELD = 2**20


class SubjectFit(FamilyFit):
    def _log_terms(
        self, rows: Rows, subjects: np.ndarray, frequency: np.ndarray
    ) -> Responsibilities:
        """For each subject. ``subjects`` numbers the rows', and ``frequency`` repeats them."""
        own = {name: x for name, x in rows.given.items() if name not in (SUBJECT, COVARIATES)}
        mixture, natural, counts = self._mixture_on(Rows(rows.values, own), np.arange(self.size))
        sums = sparse.csr_array((frequency * counts, (subjects, np.arange(len(subjects)))))
        # A row that no component can produce rules its subject out.
        bases = np.where(counts | are_empty(rows.values), 0.0, -np.inf)
        bases = sums @ mixture.components.row_bases + np.bincount(subjects, bases)
        covariates = rows.given.get(COVARIATES)
        if covariates is not None:
            covariates = covariates[np.unique(subjects, return_index=True)[1]]

        def at(draws: np.ndarray) -> np.ndarray:
            emitted = mixture.log_terms(natural[draws]) - self._log_weights(draws)[..., None]
            emitted = (sums @ emitted.reshape(-1, mixture.n).T).T.reshape(len(draws), self.k, -1)
            return emitted + bases + self.log_weights_at(covariates, draws)

        piece = _HELD * len(bases) // len(subjects)
        return Responsibilities(self.k, len(bases), at, piece, self.name)

    @property
    def _subjects(self) -> np.ndarray:
        """The number of each of the user's rows'."""
        subjects = self.problem.subjects
        return np.arange(len(self.problem.origin.index)) if subjects is None else subjects.numbers

    @cached_property
    def own_rows(self) -> OwnRows:  # type: ignore[override]
        rows, problem, origin = self._users_rows(), self.problem, self.problem.origin
        if problem.covariates is not None:
            rows = rows._replace(given={**rows.given, COVARIATES: problem.covariates.values})
        is_by_subject = problem.subjects is not None
        frequency = origin.frequency if is_by_subject else np.ones(len(origin.index))
        table = normalised(self._log_terms(rows, self._subjects, frequency))
        return OwnRows(table, self._subjects, origin.frequency, origin.index, is_by_subject)

    def mean_responsibilities(self) -> np.ndarray:
        return self.own_rows.table.mean(self.size)

    def read(self, new: Any, name: str, given: Any, pooled: bool = False) -> NewRows:
        """Subjects and covariates come in ``given``, or as further columns of a table."""
        known, columns, ours = self.problem.covariates, named_columns(new), {}
        if isinstance(given, Mapping):
            names = [SUBJECT] * bool(self.problem.subjects) + [COVARIATES] * bool(known)
            ours = {key: x for key, x in given.items() if key in names}
            given = {key: x for key, x in given.items() if key not in names} or None
        if known is not None and set(known.names) <= set(columns):
            ours.setdefault(COVARIATES, new)
        if self.problem.subjects is not None and self.problem.subjects.name in columns:
            ours.setdefault(SUBJECT, as_frame(new)[self.problem.subjects.name])
        rows, index, names = super().read(new, name, given, pooled)
        found, subjects = dict(rows.given), None
        if SUBJECT in ours:
            subjects = Subjects.read(ours[SUBJECT], index, has_index(new))
            found[SUBJECT] = subjects.numbers
        if known is not None and COVARIATES in ours:
            frame = beside(ours[COVARIATES], index, has_index(new), subjects, COVARIATES)
            frame = with_columns(frame, known.names, COVARIATES)
            theirs = Variables.read(frame, COVARIATES, known.coding)
            found[COVARIATES] = (
                theirs.shared_by(subjects, COVARIATES) if subjects else theirs
            ).values
        return NewRows(rows._replace(given=found, is_paired=subjects is not None), index, names)

    def log_predictive(self, rows: Rows, draws: np.ndarray, keep_draws: bool = True) -> LogDensity:
        """A row with a subject gets the joint density of all that subject's rows."""
        if not {SUBJECT, COVARIATES} & set(rows.given):
            return super().log_predictive(rows, draws, keep_draws)
        subjects = rows.given.get(SUBJECT, np.arange(len(rows.values)))
        table = self._log_terms(rows, subjects, np.ones(len(subjects)))
        by_draw, total = [np.empty((0, table.n))], np.full((self.k, table.n), -np.inf)
        for _, terms in table.pieces(draws):
            total = np.logaddexp(total, log_sum(terms, 0))
            by_draw += [log_sum(terms, 1)] if keep_draws else []
        return LogDensity(np.vstack(by_draw)[:, subjects], total[:, subjects] - np.log(len(draws)))
