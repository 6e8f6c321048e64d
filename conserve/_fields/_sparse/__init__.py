"""Fields that are sparse sums of terms."""

from ._field import SparseField as SparseField
