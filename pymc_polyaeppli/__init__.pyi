from . import datasets as datasets
from . import stats as stats
from .data._table import FrequencyTable as FrequencyTable
from .distributions._multivariate import MPA as MPA
from .distributions._multivariate import WMPA as WMPA
from .distributions._multivariate import GammaMPA as GammaMPA
from .distributions._univariate import PolyaAeppli as PolyaAeppli
from .distributions._univariate import WeightedPolyaAeppli as WeightedPolyaAeppli
