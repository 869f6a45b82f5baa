from . import datasets as datasets
from . import stats as stats
from .data._table import FrequencyTable as FrequencyTable
