"""One training loop, and the stages that give it a loss."""

from ._invariant import train_invariant as train_invariant
from ._shooting import train_map as train_map
from ._shooting import train_through_solver as train_through_solver
from ._stages import train_autoencoder as train_autoencoder
from ._stages import train_field as train_field
from ._train import train as train
