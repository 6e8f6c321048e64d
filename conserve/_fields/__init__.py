"""The kinds of field, a file or a folder each. Importing one registers it."""

from ._kind import KINDS as KINDS
from ._kind import AbstractKind as AbstractKind
from ._kind import Candidate as Candidate
from ._kind import Context as Context
from ._kind import Covariance as Covariance
from ._kind import Frame as Frame
from ._kind import Summary as Summary
from ._lattice import LatticeField as LatticeField
from ._mechanical import MechanicalField as MechanicalField
from ._mechanical import Mechanisms as Mechanisms
from ._neural import NeuralField as NeuralField
from ._particles import ParticleField as ParticleField
from ._reading import Reading as Reading
from ._sparse import SparseField as SparseField
