from .columns import TableOptions as TableOptions
from .hierarchical.api import fit_hierarchical as fit_hierarchical
from .hierarchical.result import HierarchicalResult as HierarchicalResult
from .result import EpiResult as EpiResult
from .risk_ratio.api import fit_risk_ratio as fit_risk_ratio
from .risk_ratio.result import RiskRatioResult as RiskRatioResult
