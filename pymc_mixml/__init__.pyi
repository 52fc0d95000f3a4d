from . import datasets as datasets
from ._sasa.mixing import predictive_recursion as predictive_recursion
from ._sasa.support import sasa as sasa
