"""Fields that are sparse sums of terms."""

from ._field import SparseField as SparseField
from ._search import with_hidden_states as with_hidden_states
