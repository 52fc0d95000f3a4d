from . import datasets as datasets
from ._sasa.mixing import predictive_recursion as predictive_recursion
from ._sasa.support import sasa as sasa
from . import families as families
from ._model.build import mixture_model as mixture_model
from ._plots.support import plot_support as plot_support
from ._sasa.start import initvals as initvals
from ._samplers.tempered import TemperedMetropolis as TemperedMetropolis
