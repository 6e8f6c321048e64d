"""Documents of plain values and arrays, and the zip files that keep them."""

from ._archive import Document as Document
from ._archive import pack as pack
from ._archive import unpack as unpack
from ._node import Node as Node
