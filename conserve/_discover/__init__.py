from ._discover import discover as discover
from ._discovery import Discovery as Discovery
from ._evidence import Evidence as Evidence
