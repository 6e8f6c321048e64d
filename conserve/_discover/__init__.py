from ._balance import Balance as Balance
from ._discover import discover as discover
from ._discover import find as find
from ._discover import generator as generator
from ._discover import parse_terms as parse_terms
from ._discovery import Discovery as Discovery
from ._discovery import describe as describe
from ._evidence import Evidence as Evidence
