from .columns import TableOptions as TableOptions
from .result import EpiResult as EpiResult
