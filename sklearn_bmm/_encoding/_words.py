"""Free text as features: its length, and a ridge regression's prediction from its words.

Words and pairs of words are hashed, so that no vocabulary is stored, and weighted by TF-IDF.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.preprocessing import normalize

from .._folds import Splits
from .._storage import record
from .._utils import MISSING_TEXT, Floats, Levels
from ._effects import FREQUENT
from ._reading import Column

_HASHER = HashingVectorizer(n_features=2**22, ngram_range=(1, 2), alternate_sign=False, norm=None)
_WORD = re.compile(r"[^\W\d_]{2,}")
_SAMPLE = 200  # distinct texts
_MOST_CHARACTERS = 20_000  # of a text, so that one book does not take all the time
_PENALTY = 2.0  # in rows, each of which has a norm of 1
_N_STEPS = 12  # of conjugate gradients. With that penalty, more change no prediction that matters
_MOST_TERMS = 2**16  # the commonest, which bounds the size of a model


def has_words(levels: Levels) -> bool:
    """Tell whether many rows have a rare text, and the texts have more than one word on average."""
    sizes = np.bincount(levels.codes, minlength=len(levels.texts))
    rare = [
        text for text, size in zip(levels.texts, sizes.tolist(), strict=True) if size < FREQUENT
    ]
    counts = [len(_WORD.findall(text[:200])) for text in rare[:: 1 + len(rare) // _SAMPLE]]
    return len(rare) >= FREQUENT and bool(np.mean(counts) > 1.5)


@record("words")
@dataclass(frozen=True)
class Words:
    """The fitted regression.

    Attributes
    ----------
    terms, rarities : ndarray of shape (n_terms,)
        The sorted hashes that two training rows had, and their inverse document frequencies.
    slopes : ndarray of shape (n_terms, n_outputs)
    by_fold : ndarray of shape (n_folds, n_terms, n_outputs) or None
        The slopes for training rows.
    frequent : list of str
        The texts that count as no words. Their means say more, and values that differed by fold
        would let a tree read a row's target.
    """

    terms: NDArray
    rarities: NDArray
    slopes: NDArray
    by_fold: NDArray | None
    frequent: list[str]

    @property
    def names(self) -> list[str]:
        n_outputs = self.slopes.shape[1]
        return [
            "length",
            *(["words"] if n_outputs == 1 else (f"words_{k}" for k in range(n_outputs))),
        ]

    @classmethod
    def fit(cls, column: Column, targets: Floats, weights: Floats, splits: Splits) -> "Words":
        """``targets``, of shape (n_rows, n_outputs), have a mean of 0."""
        assert column.levels is not None
        texts, codes = column.levels
        sizes = np.bincount(codes, weights > 0, len(texts))
        frequent = [
            text for text, size in zip(texts, sizes.tolist(), strict=True) if size >= FREQUENT
        ]
        counts = _counts(column, frequent)
        hashes, which = np.unique(counts.indices, return_inverse=True)
        n_rows = np.bincount(which, np.repeat(sizes, np.diff(counts.indptr)), len(hashes))
        kept = np.sort(np.argsort(-n_rows, kind="stable")[: min(np.sum(n_rows > 1), _MOST_TERMS)])
        rarities = (1 + np.log(len(codes) / n_rows[kept])).astype(np.float32)
        words = cls(hashes[kept], rarities, np.empty(0), None, frequent)

        # One regression for each fold and output, and last those of all rows.
        trains = [*(train for train, _ in splits), np.arange(len(codes))]
        masses, sums = np.zeros((2, len(texts), len(trains), targets.shape[1]), dtype=np.float32)
        unit = max(float(np.abs(targets).max()), 1e-300)
        for fold, rows in enumerate(trains):
            masses[:, fold] = np.bincount(codes[rows], weights[rows], len(texts))[:, None]
            for output, own in enumerate(targets[rows].T / unit):
                sums[:, fold, output] = np.bincount(codes[rows], weights[rows] * own, len(texts))
        flat = (len(texts), -1)
        slopes = unit * _ridge(words._weighted(counts), masses.reshape(flat), sums.reshape(flat))
        slopes = slopes.reshape(len(kept), *sums.shape[1:]).swapaxes(0, 1).astype(np.float32)
        return replace(words, slopes=slopes[-1].copy(), by_fold=slopes[:-1].copy())

    def at(self, column: Column, folds: NDArray | None) -> Floats:
        """Return the features. Training rows say which ``folds`` they are in."""
        assert column.levels is not None
        texts, codes = column.levels
        design = self._weighted(_counts(column, self.frequent))
        lengths = np.array([0 if text == MISSING_TEXT else len(text) for text in texts])
        if folds is None or self.by_fold is None:
            return np.c_[lengths, design @ self.slopes][codes]
        result = np.c_[lengths[codes], np.zeros((len(codes), self.slopes.shape[1]))]
        for fold, slopes in enumerate(self.by_fold):
            result[folds == fold, 1:] = design[codes[folds == fold]] @ slopes
        return result

    def _weighted(self, counts: csr_array) -> csr_array:
        places = np.searchsorted(self.terms, counts.indices)
        is_known = np.append(self.terms, -1)[places] == counts.indices
        ends = np.r_[0, np.cumsum(is_known)][counts.indptr]
        values = (1 + np.log(counts.data[is_known])) * self.rarities[places[is_known]]
        parts = values.astype(np.float32), places[is_known], ends
        design = csr_array(parts, shape=(counts.shape[0], len(self.terms)))
        return normalize(design, copy=False) if len(self.terms) else design


def _counts(column: Column, frequent: list[str]) -> csr_array:
    """Count the hashed terms of each distinct text. A fit asks several times, and hashes once."""
    assert column.levels is not None
    if "counts" not in column.derived:
        skipped = {*frequent, MISSING_TEXT}
        texts = ["" if text in skipped else text[:_MOST_CHARACTERS] for text in column.levels.texts]
        column.derived["counts"] = csr_array(_HASHER.transform(texts))
    return column.derived["counts"]


def _ridge(design: csr_array, masses: NDArray, sums: NDArray) -> NDArray:
    """Solve (X'MX + penalty) b = X's for each column of ``masses`` M and ``sums`` s at once."""
    transposed = design.T.tocsr()
    residual = transposed @ sums
    direction = residual.copy()
    slopes = np.zeros_like(residual)
    norms = np.square(residual).sum(axis=0)
    for _ in range(_N_STEPS):
        image = transposed @ (masses * (design @ direction)) + _PENALTY * direction
        lengths = norms / np.maximum((direction * image).sum(axis=0), 1e-30)
        slopes += lengths * direction
        residual -= lengths * image
        norms, previous = np.square(residual).sum(axis=0), norms
        direction = residual + norms / np.maximum(previous, 1e-30) * direction
    return slopes
