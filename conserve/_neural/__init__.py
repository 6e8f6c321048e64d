"""One training loop, and the stages that give it a loss."""

from ._loop import train as train
from ._shooting import train_through_solver as train_through_solver
from ._stages import train_autoencoder as train_autoencoder
from ._stages import train_field as train_field
from ._stages import train_invariant as train_invariant
