from ._categories import Binomial as Binomial
from ._categories import LatentClass as LatentClass
from ._categories import Multinomial as Multinomial
from ._mvnormal import MvNormal as MvNormal
from ._normal import Normal as Normal
from ._rates import Exponential as Exponential
from ._rates import Poisson as Poisson
from ._regression import Regression as Regression
